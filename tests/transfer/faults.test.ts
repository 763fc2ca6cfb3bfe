import { testFaults } from "../support/faults.ts";

// slow/sweeps.test.ts goes on for five times as long.
testFaults("plain", 80);
testFaults("with a code", 40);
