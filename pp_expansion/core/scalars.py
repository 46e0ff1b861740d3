"""What counts as a number in the user's input."""

from __future__ import annotations

import math
import numbers
from typing import Any

from pp_expansion.core.errors import Faults

LARGEST = 1e15
"""No power, price or length is larger, and sums of larger numbers lose whole units."""


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_whole(value: Any) -> bool:
    return is_number(value) and value == int(value)


def check_seed(seed: Any, faults: Faults) -> None:
    if not is_whole(seed) or seed < 0:
        faults.add("seed", None, f"must be a whole number of 0 or more, not {seed!r}.")
