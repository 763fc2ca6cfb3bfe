// An empty program, to measure start-up against.
