"""Block condensation and constrained solvers."""
