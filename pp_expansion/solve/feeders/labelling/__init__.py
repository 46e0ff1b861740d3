"""The labelling algorithm that finds the feeders of least reduced cost, as compiled kernels.

`data` says what a label is. `supplies` bounds what the grid above can do for a subtree. `labels` makes and adds labels,
`extension` carries one over an edge, and `dominance` keeps their lists short. `dynamic_programme` puts these together.
"""
