"""Finds the cheapest valid plan of a Problem, and proves a bound on what any other could cost.

How one run goes
----------------
1. `entry.solve` makes a `Run`, which holds the *incumbent*, the best plan so far, and the *bound*. It starts the
   scheduler in a thread, and watches the limits.
2. `strategy` gives the method as a table of *steps*, each with the `conditions` under which it applies. Most of those
   ask how large the models would be, which `sizes` knows.
3. A step is a method of one of two *engines*. `searching` finds plans: it sizes today's grid for the demand, descends
   by promising moves, and then anneals, all with the local search in `search/`. `proving` raises the bound by
   relaxations, from the quick to the tight: those of `bounds/` and `feeders/`, and at last the MILP of `formulation/`.
   A relaxation allows every valid plan, so its least cost is a bound.
4. The `scheduler` gives the engines turns, each on its own fork of the Run, and passes plans and bounds between them.
   Turns go by counted work and never by the clock, so a run can be repeated exactly.
5. `thinning` takes the idle jobs out of each new incumbent. After every turn the scheduler publishes an `Outcome`.
6. The steps end when the bound is within the allowed gap of the incumbent, or when none is left. A limit only decides
   which Outcome is the last, and `solve` returns that one.

The search and the models work with few cases and outages. But a plan becomes the incumbent only after the exact power
flow of `flow/` has evaluated it in all of them.

The other files
---------------
- `run`, `outcome`: the state that the steps share, and what is handed out of it.
- `dispatch`: the cheapest operation of a plan's devices and taps.
- `resizing`: what other sizes of its edges would do to a plan, to first order.
- `outages`: the outages that have failed so far, which the search and the models then see.
- `regrowing`: the search of a large grid with outages.
- `papers/`: neighbourhood descent and Benders decomposition, for the methods "vnd" and "benders".

Read `strategy.py` first, then `run.py` and `scheduler.py`.
docs/internals/methods.md describes the methods for their users.
"""
