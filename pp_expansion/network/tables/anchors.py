from pp_expansion.network.tables.toolbox import make_anchors, renew_anchors  # noqa: F401
