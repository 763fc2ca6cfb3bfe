// The whole of the sweeps of which the quick suite runs a sample.

import { testConnections } from "../support/connections.ts";
import { testFaults } from "../support/faults.ts";
import { testKills } from "../support/kills.ts";

testConnections("with TLS or not, and with either end listening", () => true);
testFaults("plain", 400);
testFaults("with a code", 200);
testKills("a rerun after any kill ends as a clean run does", () => () => 1);
