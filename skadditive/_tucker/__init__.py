"""The Tucker solvers, the choice of ranks, and additive models with an interaction."""
