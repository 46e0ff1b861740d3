"""The local search: annealing and tabu search over switches, sizes and devices."""
