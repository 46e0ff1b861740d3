"""The planning problem as a Pyomo model, and the solvers that take it."""
