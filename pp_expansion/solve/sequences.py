from pp_expansion.solve.resizing import cheapest_sequences, least_of_runs  # noqa: F401
