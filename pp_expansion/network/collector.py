from pp_expansion.network.study import collector_paused  # noqa: F401
