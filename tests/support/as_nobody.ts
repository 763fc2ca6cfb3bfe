// Preloaded into a command that root has started, to make it an ordinary user's for good.

import process from "node:process";

process.setgid(65534);
process.setuid(65534);
