"""The operator's planning rules."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_expansion.core.errors import Faults, listing

LEVELS = ("lv", "mv", "hv")
LV_KV, MV_KV = 1.0, 60.0
"""The highest nominal voltages of the first two."""
_FALL_OF_SIMULTANEITY = -0.75
"""The power of the number of customers with which their factor nears its least."""


class _FrozenDict(dict):
    """A dict that cannot be changed, and so can be hashed."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("Rules cannot be changed. Make others with dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _FrozenDict, (dict(self),)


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
    max_voltage_rise_percent : float or mapping of str to float, optional
        Most by which the generators of a bus's voltage level, and of those below, may lift its voltage, with all
        taps held. One number, or one for each of the levels "lv", "mv" and "hv" that has a limit. [%]
    simultaneity : mapping, optional
        For each ``load.simultaneity_group``, the share of their summed peaks that very many customers draw
        together, or a table from the number of customers to that share.
    short_circuit : bool
        If True, ``bus.max_ikss_ka`` and ``bus.min_ikss_ka`` hold for three-phase faults, as ``calc_sc`` finds them.

    Raises
    ------
    InvalidInput
        Listing every faulty argument.
    """

    meshed: bool = False
    three_phase: bool = False
    max_unbalance_percent: float | None = None
    max_voltage_rise_percent: float | Mapping[str, float] | None = None
    simultaneity: Mapping[str, float | Mapping[int, float]] | None = None
    short_circuit: bool = False

    def __post_init__(self) -> None:
        faults, most = Faults(), self.max_unbalance_percent
        for name in ("meshed", "three_phase", "short_circuit"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                faults.add("rules", None, f"{name} must be True or False, not {getattr(self, name)!r}.")
        if most is not None:
            if not _is_up_to(most, 100):
                faults.add(
                    "rules", None, f"max_unbalance_percent must be above 0 and at most 100, not {most!r}."
                )
            elif not self.three_phase:
                faults.add("rules", None, "max_unbalance_percent needs three_phase to be True.")
        for fault in (*_rise_faults(self.max_voltage_rise_percent), *_group_faults(self.simultaneity)):
            faults.add("rules", None, fault)
        faults.raise_any()
        for name in ("max_voltage_rise_percent", "simultaneity"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))


def level_of(vn_kv: Any) -> Any:
    """Return the position in LEVELS of each nominal voltage."""
    return np.searchsorted([LV_KV, MV_KV], vn_kv)


def most_rises(rules: Rules) -> np.ndarray:
    """Return the allowed rise of each of the LEVELS in pu; 0 where there is no limit."""
    most = rules.max_voltage_rise_percent
    return np.array([most.get(name, 0) if isinstance(most, Mapping) else most or 0 for name in LEVELS]) / 100


def simultaneity_factors(curve: float | Mapping[int, float], counts: np.ndarray) -> np.ndarray:
    """Return a group's factor for each number of customers. A table starts at 1 for one, unless it says otherwise."""
    if not isinstance(curve, Mapping):
        return curve + (1 - curve) * np.maximum(counts, 1.0) ** _FALL_OF_SIMULTANEITY
    return np.interp(counts, *np.transpose(sorted({1: 1.0, **curve}.items())))


def _frozen(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return _FrozenDict({key: _frozen(item) for key, item in value.items()}) or None


def _is_up_to(value: Any, most: float) -> bool:
    return not isinstance(value, bool) and isinstance(value, numbers.Real) and 0 < float(value) <= most


def _rise_faults(most: Any) -> Iterator[str]:
    by_level = most if isinstance(most, Mapping) else {} if most is None else {LEVELS[0]: most}
    for level, value in by_level.items():
        if level not in LEVELS:
            yield f"max_voltage_rise_percent names {level!r}, which is not one of {listing(LEVELS)}."
        elif not _is_up_to(value, 100):
            yield f"max_voltage_rise_percent must be above 0 and at most 100, not {value!r}."


def _group_faults(groups: Any) -> Iterator[str]:
    if groups is not None and not isinstance(groups, Mapping):
        yield f'simultaneity must be like {{"home": 0.07}}, not {groups!r}.'
        return
    for name, curve in (groups or {}).items():
        if not isinstance(name, str) or name.isdecimal():
            yield f"simultaneity must name its groups by words, not {name!r}."
        for count, factor in ((curve or {1: curve}) if isinstance(curve, Mapping) else {1: curve}).items():
            if not _is_up_to(count, 1e9) or count % 1:
                yield f'simultaneity of "{name}" needs whole numbers of customers, not {count!r}.'
            elif not _is_up_to(factor, 1):
                yield f'simultaneity of "{name}" must be above 0 and at most 1, not {factor!r}.'
