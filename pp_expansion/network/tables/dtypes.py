from pp_expansion.network.tables.rows import typed_table, with_dtype  # noqa: F401
