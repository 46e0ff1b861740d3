"""Forwards to `write.tables`."""

from pp_expansion.network.write.tables import read_dispatch, read_switching, read_units  # noqa: F401
