"""A compiled branch and bound over the open points of one stage's rings; docs/internals/bounds.md has the method.

An *opening* names, for each ring, the chain of edges that is open somewhere. Each opening is the root of a search
tree. A *branching node* of that tree is a set of plans: a range of open points for each ring, a set of variants for
each edge, and a range of positions for each tap changer. A plain "node" is always one of the grid.

Read in this order:

    data        the records and arrays of the kernels
    pack        fills them from a Problem, and lists the openings
    ranges      interval arithmetic: the flows and voltages that the plans of a branching node can have
    relaxation  the Lagrangian bound of a branching node, and the subgradient steps that raise it
    explore     the depth-first search, and the choice of what to branch on

`bounds/open_points.py` runs the search and sets its goals.
"""
