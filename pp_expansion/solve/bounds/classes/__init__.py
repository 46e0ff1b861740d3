"""A Lagrangian bound for grids of any size, from classes of the load that an edge may carry.

What an edge costs depends on its flow, and in a ring that depends on the switching. So each node of a ring gets a
whole weight that goes with its load, and the *class* of an arc is the sum of the weights that it feeds. The class
confines the arc's flow, and a dynamic programme can make the classes add up along a tree.
docs/internals/bounds.md has the method.

    arc          an edge in one direction
    bridge       an edge on no ring. It always feeds the same nodes, so it has one arc and one class
    block        rings that share edges. All its power comes in through one node, its *entry*
    mesh         a part into which a block falls without its entry
    arc variant  an arc with one of its edge's variants
    arc class    an arc in one class
    choice       an arc in one class and with one variant

Read in this order:

    proof    the entry: a quick bound with few classes, and then ever more
    layout   the arcs of a stage, the nodes' weights, and the table of the dynamic programmes
    ranges   the flows and voltages that each choice can have. A choice that must break a limit is dropped
    prices   multipliers on power and voltage, with which the cost falls apart into a term for each choice
    dual     the cheapest trees of choices, and the subgradient ascent on the remaining multipliers
    kernels  the compiled dynamic programmes
"""
