"""Moved to core.horizon."""

from pp_expansion.core.horizon import annuity, discount, purchase_factor, stage_annuities, year_weights  # noqa: F401
