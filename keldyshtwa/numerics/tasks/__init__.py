"""The kinds of run. Each supplies its job, its accumulator and its result to the driver."""
