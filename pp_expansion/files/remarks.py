"""Forwards to files.columns."""

from pp_expansion.files.columns import is_remark_title  # noqa: F401
