from pp_expansion.network.tables.schema import (  # noqa: F401
    SNAPSHOT,
    UNDO,
    VERSION_TABLE,
    WAS,
    check_version,
    stamp_version,
)
