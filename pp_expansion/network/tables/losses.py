from pp_expansion.network.tables.toolbox import toolbox_notes  # noqa: F401
