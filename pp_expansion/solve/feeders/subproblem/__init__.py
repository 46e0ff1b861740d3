"""The pricing problem of one stage.

`watched` picks its cases, and `demands` describes them. `subproblem` narrows them to a branching node, for which
`trunk` bounds the voltages of the busbars, edge by edge with `trunk_bounds`. `keys` says in what labels are compared.
`pricer` solves the problem for a set of duals.
"""
