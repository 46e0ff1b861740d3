"""The planning problem as a mixed-integer conic model in Pyomo, and the solvers that take it.

docs/internals/formulation.md states the model in symbols. Start at `model`, which reads as its table of contents.

Before the model:

    scope        what a model may decide
    arcs         the directions in which each edge can be fed, and what lies behind them
    envelope     ranges of flows and voltages that hold for every valid plan

The model:

    parts        the model under construction, and how a solution is read from it
    topology     investments, radial operation and switching
    branch_flow  the equations and limits of each arc, and the angles around loops
    balance      the voltage and the power balance of each node, the voltage rise, and the cost of a case
    devices      generators, storage and all else that is dispatched
    cone         l·w >= P² + Q², and its refinement by tangents
    outages      a further grid for each outage
    user_rules   the user's constraints

The solvers:

    highs        HiGHS with a Pyomo model
    matrix       HiGHS with programs that are given as arrays
    conic        Clarabel, for the continuous relaxation with exact cones
    solvers      the choice of a solver for the MILPs: CBC, SCIP, or any that Pyomo knows
"""
