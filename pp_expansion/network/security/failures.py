"""Forwards to `security.restorations`."""

from pp_expansion.network.security.restorations import NO_SOLUTION, RESTORED, UNSUPPLIED, failed_outages, when  # noqa: F401
