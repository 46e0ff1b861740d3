"""Lower bounds: proofs that no valid plan costs less than so much.

Every bound here comes from a *relaxation*, an easier problem that allows every valid plan at no more than its cost.
The least cost of a relaxation is a bound, and a relaxation without a solution proves that there is no plan. The best
known plan often chooses the multipliers, the tangents or the goal. That decides how close a bound comes, and never
whether it holds. Each relaxation reports to `Run.prove`, which keeps the highest bound, and offers the plans that it
meets. `solve/proving.py` starts the relaxations, and `solve/strategy.py` says when.

A reading guide, from the simplest relaxation on:

capacity
    Drops losses and voltages. A small MILP then shows whether the ratings can carry the peak at all. It also has the
    optimistic ratings and demands that other relaxations use.
session
    Holds the model of `solve/formulation/`, in which l·w = P² + Q² is relaxed to a cone. Its continuous relaxation is
    a bound, which branching on the dearest investments raises.
milp
    Solves that model with whole numbers, checks each solution in AC, and adds tangents, cases and no-good cuts until
    the gap is closed.
stagewise
    Relaxes "what is built stays" with Lagrange multipliers, so that each stage can be bounded on its own: by `milp`,
    or by `open_points`.
open_points, rings/
    A branch and bound over the open points of one stage's rings. Each branching node is bounded by interval
    arithmetic and a Lagrangian relaxation, with subgradient steps.
classes/
    A Lagrangian relaxation for grids of any size, solved by dynamic programming over the load that each edge carries.
cuts/
    For outages. The power of any region must cross its cut set, also with one circuit out. Maximum flows find the
    weakest cut sets, and a linear program buys the cheapest ratings for them.

The master over whole feeders is in `solve/feeders/`, and Benders decomposition in `solve/papers/`.
docs/internals/bounds.md compares all relaxations, and docs/internals/formulation.md defines the symbols.
"""
