"""Forwards to `write.limits`."""

from pp_expansion.network.write.limits import judge_rise  # noqa: F401
