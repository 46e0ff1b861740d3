"""Moved to flow.draft."""

from pp_expansion.flow.draft import SINCE_BEST, THIS_MOVE, clear_page, copy_changes, note  # noqa: F401
