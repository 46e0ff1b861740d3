"""The grid as the pricing sees it, worked out once for a Problem.

`network` is the entry. It has `stand_ins` and `ideal_edges` relax what the pricing cannot follow, `layout` find the
busbars and the trunk, and `unfolding` list the subtrees. `circuits` describes the variants, and `node_ranges` the
nodes.
"""
