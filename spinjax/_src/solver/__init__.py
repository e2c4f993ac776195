"""Our use of Algorithm 1: set-up, one iteration, the stop, and the choice of oracle."""
