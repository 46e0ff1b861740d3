"""Branch-and-price over whole feeders, which proves a lower bound on the cost of all plans and finds cheaper ones.

docs/internals/bounds.md#whole-feeders has the method and its limits. This is a guide to the code.

How a bound is proven
---------------------
1. A radial plan is a set of investments and, in each stage, a set of *feeders*. A feeder is all that hangs on one edge
   at a busbar, with a variant in each of its edges. It is a *column* of the master problem, whose rows say that each
   bus is fed once, that a feeder uses only what is built, and that the trunk can carry all feeders. A feeder keeps its
   limits only within some range of its busbar's voltage (`labelling/extension.py`), and further rows hold that voltage
   within the ranges of all its feeders (`master/supply_rows.py`).
2. Give each row a *dual*, and move it into the objective. The problem then falls apart: each edge at a busbar takes its
   feeder of least *reduced cost* or none, each investment its best stage, each trunk edge its best variant, and each
   busbar its best voltage. The sum of these minima and of what the busbars cost in any plan, less the duals times the
   rows' limits, is the *Lagrangian bound*. It holds for any duals of the right sign (`Master.valid_duals`), because the
   rows then add nothing positive to the cost of a valid plan.
3. The least reduced cost of a feeder comes from the *pricing*, a dynamic programme from the leaves to the busbar. A
   *label* holds the cost of a partial feeder, and ranges of its power and voltage. A label that is no cheaper and
   nowhere better than another is *dominated*, and is dropped. To keep lists short, one that is nearly dominated is
   merged into the other, which takes the better of each value. So the pricing can only underestimate.
4. *Column generation* looks for good duals. It solves a linear program over the known feeders, prices near its duals,
   and adds the feeders of negative reduced cost. The value of that program is never used as a bound.
5. Where the program mixes feeders or builds fractions, the plans are divided among *branching nodes*. Each gets its
   Lagrangian bound, and the least of them holds for all plans.

So a bound can be false only through what goes into `Master.lagrangian_bound` and `Master.penalties_of_starts`, through
a branching that loses plans, or where `Master.enter` and `Restrictions.within_rules` find that a branching node has no
plan. The choice among valid duals, the keys of dominance, the nodal prices and the choice of a branching only make it
closer or quicker. `study/solving.py` then adds the costs that no plan changes, and decides whether to report it.

Where to read
-------------
Start with `proof.py`, `master/column_generation.py` and `master/master.py`, and go on with `labelling/data.py` and
`labelling/dynamic_programme.py`. Each part uses only those above it:

| part | job |
|---|---|
| `intervals` | Arithmetic on ranges |
| `labelling/` | The compiled kernels of the pricing: labels, their extension over an edge, and dominance |
| `grid/` | The grid, once for a Problem: busbars, trunk, subtrees, and stand-ins for what labels cannot hold |
| `subproblem/` | The pricing problem of one stage: its cases, demands and busbar voltages |
| `master/` | Rows, columns, the Lagrangian bound and column generation, for one branching node |
| `branching`, `rounding` | What is made of a fractional solution: child nodes, and plans |
| `proof` | The tree of branching nodes |
| `separate` | One such tree for each of several grids in a net |

Words and units
---------------
| word | meaning |
|---|---|
| trunk | The transformers at each infeed, and an infeed's only line. Every plan closes them. |
| busbar | A node that an infeed or the trunk supplies |
| arc | An edge with the end that sends: 2·edge + end |
| choice | A variant with the end that sends: 2·variant + end |
| subtree | An arc with all that may hang behind it |
| head | A subtree whose first edge is at a busbar. It has at most one feeder in each stage. |
| group | Nodes that are on the same feeder in every plan |
| family | Investments that can replace each other, and on whose count a branching may decide |
| supply | Bounds on the voltage and the power that the grid above can give a subtree |
| stub | An open edge, which still draws its charging power |
| case | A block of a label's values: a case of the Problem, a mean of some, a rise, or a count of customers |
| start | The stage in which an investment is built, or T for never. It *stands* from then on. |
| node | A node of the grid. One of the tree is always called a branching node. |

Shapes use T for the stages, C for the investments, N for the nodes and P for the Problem's cases. Powers are in MW and
Mvar. As in the branch flow equations, `v` is a squared voltage in pu, and `l` a squared current.
"""
