"""Moved to flow.findings."""

from pp_expansion.flow.findings import (  # noqa: F401
    limits_unbalance,
    phase_voltages_beyond,
    unbalance_beyond,
    without_unbalance_limit,
)
