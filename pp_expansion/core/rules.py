"""The operator's planning rules."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from pp_expansion.core.errors import Faults


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How the grid may be run, and which limits hold beyond those in the net. Give it to a `Horizon`.

    Parameters
    ----------
    meshed : bool
        If True, loops that are closed today may stay closed. One that no switch can open always stays.
    three_phase : bool
        If True, voltages and loadings must keep their limits in each phase too, as ``runpp_3ph`` finds them.
    max_unbalance_percent : float, optional
        Most negative-sequence voltage at any bus, over the positive one. Needs `three_phase`. [%]

    Raises
    ------
    InvalidInput
        Listing every faulty argument.
    """

    meshed: bool = False
    three_phase: bool = False
    max_unbalance_percent: float | None = None

    def __post_init__(self) -> None:
        faults, most = Faults(), self.max_unbalance_percent
        for name in ("meshed", "three_phase"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                faults.add("rules", None, f"{name} must be True or False, not {getattr(self, name)!r}.")
        if most is not None:
            if isinstance(most, bool) or not isinstance(most, numbers.Real) or not 0 < most <= 100:
                faults.add(
                    "rules", None, f"max_unbalance_percent must be above 0 and at most 100, not {most!r}."
                )
            elif not self.three_phase:
                faults.add("rules", None, "max_unbalance_percent needs three_phase to be True.")
        faults.raise_any()
