"""The master problem at one branching node.

`rows` and `supply_rows` state it, `restrictions` says what the branching has decided, and `pool` keeps its columns.
`master` works out the Lagrangian bound of any duals. `column_generation` looks for good duals, with the linear
`program`.
"""
