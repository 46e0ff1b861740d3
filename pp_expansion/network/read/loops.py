from pp_expansion.network.read.topology import mark_loops  # noqa: F401
