"""The local search: simulated annealing, tabu search and descent over switches, sizes and devices.

A plan is held as one spanning forest for each switch state, and the units that are built. A *move* changes a little
of it: a branch exchange, another size of one edge, a device or a switch. What the move has touched is then swept
again, and sizes and build years follow from the new flows. The objective is the cost plus a penalty on broken limits,
so the search may pass through plans that are not valid.

From the top down:

- `rounds`: `Search`, which the rest of the package calls. It decides which cases and outages the chains see.
- `districts`: the backbone and the districts of a large grid, which are searched apart.
- `exact_sizing`, `sizing_model`: all sizes and years for given switch states, by a MILP.
- `listed_moves`: the lists of moves that a descent tries.
- `chain`: one thread's current and best plan, and the calls into the kernels.

The compiled kernels:

- `annealing`: the loop that makes a move, and keeps or undoes it.
- `moves`, `exchanges`: the moves.
- `sizing`: completes a move with the sizes that its flows call for.
- `memory`: the kernels' records, and their random numbers.
"""
