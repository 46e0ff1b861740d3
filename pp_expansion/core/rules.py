"""The operator's planning rules, `Rules` and `NMinus1`, with their checks and the voltage levels that they name."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion

LEVELS = ("lv", "mv", "hv")
LV_KV = 1.0
"""The highest nominal voltage of the level "lv"."""
MV_KV = 60.0
"""The highest nominal voltage of the level "mv"."""
LV_VOLTAGE_FACTORS = {6: (1.05, 0.95), 10: (1.1, 0.9)}
"""IEC 60909's voltage factors for the highest and the lowest fault current, by the voltage tolerance in percent."""
_SIMULTANEITY_EXPONENT = -0.75
"""In g(n) = g + (1 - g)·n^exponent, the simultaneity factor of n customers, where g is that of very many."""
HOURS_PER_YEAR = 8760.0
DEFAULT_MAX_STEPS = 6
"""The default limit on the steps of a restoration: a tie and two transfers of load, with one step to spare."""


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
class NMinus1:
    """Asks that every load with ``net.load.needs_backup`` can be restored after any single outage.

    The emergency limits hold while a line or transformer is out. Each is by default the normal limit, and
    an element whose normal limit is wider keeps that. One with a ``max_loading_percent_nminus1`` goes by that.

    Parameters
    ----------
    max_loading_percent : float, optional
        Of every line and transformer, new ones too. [%]
    min_vm_pu, max_vm_pu : float, optional
        Of every supplied bus. [pu]
    max_steps : int, optional
        Most lines, transformers and couplers that a restoration may open or close once the fault is isolated;
        ``math.inf`` for any number. By default 6 in `Rules`, and any number in ``plan(n_minus_1=...)``.
    parallel_is_backup : bool
        If False, circuits side by side share a breaker and fail together: all lines between two buses, and the
        ``parallel`` units of one row of ``net.trafo``.
    """

    max_loading_percent: float | None = None
    min_vm_pu: float | None = None
    max_vm_pu: float | None = None
    max_steps: float | None = None
    parallel_is_backup: bool = True

    def __post_init__(self) -> None:
        faults = Faults()
        for name, low, high, unit in (
            ("max_loading_percent", 10, 1000, "%"),
            ("min_vm_pu", 0.5, 1, "pu"),
            ("max_vm_pu", 1, 1.5, "pu"),
        ):
            value = getattr(self, name)
            if value is not None and not (_is_positive_up_to(value, high) and value >= low):
                faults.add("NMinus1", None, f"{name} must be from {low} to {high} {unit}, not {value!r}.")
        steps = self.max_steps
        if steps is not None and not _is_step_count(steps):
            faults.add("NMinus1", None, f"max_steps must be a whole number of 0 or more, not {steps!r}.")
        backs_up = self.parallel_is_backup
        if not isinstance(backs_up, bool | np.bool_):
            faults.add("NMinus1", None, f"parallel_is_backup must be True or False, not {backs_up!r}.")
        faults.raise_any()
        object.__setattr__(self, "parallel_is_backup", bool(backs_up))


def as_n_minus_1(value: object) -> NMinus1 | None:
    """Return what a value of `n_minus_1` asks for. A mapping has the arguments, as a file stores them."""
    if isinstance(value, bool | np.bool_):
        return NMinus1() if value else None
    if value is None or isinstance(value, NMinus1):
        return value
    if not isinstance(value, Mapping):
        raise InvalidInput(f"n_minus_1 must be True, False or an NMinus1, not {value!r}.")
    known = [field.name for field in fields(NMinus1)]
    unknown = value.keys() - set(known)
    if unknown:
        name = next(iter(unknown))
        raise InvalidInput(
            f'n_minus_1 names "{name}", which is not one of {listing(known)}.{suggestion(name, known)}'
        )
    return NMinus1(**value)


def most_steps(limits: NMinus1) -> float:
    """Return the most switching steps that a restoration may take."""
    return float(DEFAULT_MAX_STEPS if limits.max_steps is None else limits.max_steps)


def with_unlimited_steps(limits: NMinus1) -> NMinus1:
    """Return the limits as the argument of a function means them: the steps have no limit unless one is given."""
    return replace(limits, max_steps=math.inf) if limits.max_steps is None else limits


def as_stored(rule: Any) -> Any:
    """Return the value of a rule in plain types. An NMinus1 gives what differs from the defaults, or else True."""
    if not isinstance(rule, NMinus1):
        return rule
    changed = {name: value for name, value in vars(rule).items() if value != getattr(NMinus1, name)}
    return changed or True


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
    n_minus_1 : bool or NMinus1
        Whether loads marked ``needs_backup`` must be restorable after any one line or transformer fails. The
        emergency limits and the most switching steps are max_loading_percent, min_vm_pu, max_vm_pu and max_steps.
    max_saidi_h : float, optional
        Most hours without supply that a customer can expect in any year, on average. [h]
    lv_tol_percent : {10, 6}
        The voltage tolerance below 1 kV, as ``calc_sc`` takes it. It sets the voltage factors of `short_circuit`. [%]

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
    n_minus_1: bool | NMinus1 = False
    max_saidi_h: float | None = None
    lv_tol_percent: int = 10

    def __post_init__(self) -> None:
        faults = Faults()
        max_unbalance = self.max_unbalance_percent
        for name in ("meshed", "three_phase", "short_circuit"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                faults.add("rules", None, f"{name} must be True or False, not {getattr(self, name)!r}.")
        if max_unbalance is not None:
            if not _is_positive_up_to(max_unbalance, 100):
                faults.add(
                    "rules",
                    None,
                    f"max_unbalance_percent must be above 0 and at most 100, not {max_unbalance!r}.",
                )
            elif not self.three_phase:
                faults.add("rules", None, "max_unbalance_percent needs three_phase to be True.")
        for fault in (*_rise_faults(self.max_voltage_rise_percent), *_simultaneity_faults(self.simultaneity)):
            faults.add("rules", None, fault)
        if self.max_saidi_h is not None and not _is_positive_up_to(self.max_saidi_h, HOURS_PER_YEAR):
            faults.add("rules", None, f"max_saidi_h must be hours above 0, not {self.max_saidi_h!r}.")
        if _is_real(self.lv_tol_percent) and self.lv_tol_percent in LV_VOLTAGE_FACTORS:
            object.__setattr__(self, "lv_tol_percent", int(self.lv_tol_percent))
        else:
            faults.add("rules", None, f"lv_tol_percent must be 6 or 10, not {self.lv_tol_percent!r}.")
        try:
            object.__setattr__(self, "n_minus_1", _normalised_n_minus_1(self.n_minus_1))
        except InvalidInput as error:
            for fault in error.faults:
                faults.add("rules", None, fault)
        faults.raise_any()
        for name in ("max_voltage_rise_percent", "simultaneity"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))


def level_of(vn_kv: Any) -> Any:
    """Return the position in LEVELS of each nominal voltage."""
    return np.searchsorted([LV_KV, MV_KV], vn_kv)


def is_mv(vn_kv: Any) -> Any:
    return (vn_kv > LV_KV) & (vn_kv <= MV_KV)


def most_rises(rules: Rules) -> np.ndarray:
    """Return the allowed voltage rise of each of the LEVELS in pu; 0 where there is no limit."""
    percent = rules.max_voltage_rise_percent
    if isinstance(percent, Mapping):
        return np.array([percent.get(level, 0) for level in LEVELS]) / 100
    return np.array([percent or 0] * len(LEVELS)) / 100


def simultaneity_factors(curve: float | Mapping[int, float], counts: np.ndarray) -> np.ndarray:
    """Return a group's factor for each number of customers. A table starts at 1 for one, unless it says otherwise."""
    if not isinstance(curve, Mapping):
        return curve + (1 - curve) * np.maximum(counts, 1.0) ** _SIMULTANEITY_EXPONENT
    known_counts, factors = np.transpose(sorted({1: 1.0, **curve}.items()))
    return np.interp(counts, known_counts, factors)


def _normalised_n_minus_1(value: object) -> bool | NMinus1:
    """Return a bool wherever that says as much, so that equal rules compare equal."""
    limits = as_n_minus_1(value)
    if limits is None:
        return False
    return True if limits == NMinus1() else limits


def _frozen(value: Any) -> Any:
    """Return nested mappings as _FrozenDicts, and an empty one as None."""
    if not isinstance(value, Mapping):
        return value
    return _FrozenDict({key: _frozen(item) for key, item in value.items()}) or None


def _is_real(value: Any) -> bool:
    return not isinstance(value, bool) and isinstance(value, numbers.Real)


def _is_positive_up_to(value: Any, most: float) -> bool:
    return _is_real(value) and 0 < float(value) <= most


def _is_step_count(value: Any) -> bool:
    return _is_real(value) and value >= 0 and (value == math.inf or value % 1 == 0)


def _rise_faults(percent: Any) -> Iterator[str]:
    if percent is None:
        return
    by_level = percent if isinstance(percent, Mapping) else {LEVELS[0]: percent}
    for level, value in by_level.items():
        if level not in LEVELS:
            yield f"max_voltage_rise_percent names {level!r}, which is not one of {listing(LEVELS)}."
        elif not _is_positive_up_to(value, 100):
            yield f"max_voltage_rise_percent must be above 0 and at most 100, not {value!r}."


def _simultaneity_faults(groups: Any) -> Iterator[str]:
    if groups is not None and not isinstance(groups, Mapping):
        yield f'simultaneity must be like {{"home": 0.07}}, not {groups!r}.'
        return
    for name, curve in (groups or {}).items():
        if not isinstance(name, str) or name.isdecimal():
            yield f"simultaneity must name its groups by words, not {name!r}."
        is_table = isinstance(curve, Mapping) and len(curve) > 0
        by_count = curve if is_table else {1: curve}
        for count, factor in by_count.items():
            if not _is_positive_up_to(count, 1e9) or count % 1:
                yield f'simultaneity of "{name}" needs whole numbers of customers, not {count!r}.'
            elif not _is_positive_up_to(factor, 1):
                yield f'simultaneity of "{name}" must be above 0 and at most 1, not {factor!r}.'
