"""The planning horizon: stages, growth, prices, scenarios and policies."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, suggestion
from pp_expansion.core.rules import HOURS_PER_YEAR, Rules
from pp_expansion.core.scalars import is_number, is_whole
from pp_expansion.core.scenarios import check_scenarios, filled

YEARLY_PRICES = ("energy_price_per_mwh", "loss_price_per_mwh", "co2_price_per_t")
LAST_DEMAND = "last_demand"

_END_OF_HORIZON = ("residual", "perpetual")
_LONGEST_CURRENCY = 12
_NOT_NEGATIVE = (
    "discount_rate",
    "switching_cost",
    "grid_co2_t_per_mwh",
    "curtailment_price_per_mwh",
    "substation_cost_per_mva2h",
    "outage_price_per_mwh",
)

T = TypeVar("T")


class _Copied(Generic[T]):
    """A field that copies on the way in and out, so that its DataFrame or dict cannot be changed."""

    def __init__(self, default: T | None = None) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._slot = name, f"_{name}"

    def __get__(self, instance: object, owner: type) -> T | None:
        if instance is None:
            return self._default
        own = vars(instance)  # an older pickle has a price under the field's own name
        return copy.deepcopy(own[self._slot if self._slot in own else self._name])

    def __set__(self, instance: object, value: T | None) -> None:
        vars(instance)[self._slot] = dict(value) if isinstance(value, Mapping) else copy.deepcopy(value)


@dataclass(frozen=True, eq=False)
class Horizon:
    """The years to plan, with their growth, prices, operating scenarios and policies.

    A horizon cannot be changed; ``dataclasses.replace(horizon, load_growth=0.02)`` makes another.
    Money is in any one currency, the same as the candidates' costs.

    Parameters
    ----------
    years : sequence of int
        First year of each stage, ascending. The net holds the values of ``years[0]``.
    end_year : int
        The last stage ends before this year.
    discount_rate : float
        Per year; 0.05 is 5 %.
    load_growth, sgen_growth : float
        Growth per year of loads and of static generators; 0.04 is 4 %.
    energy_price_per_mwh : float or mapping of year to float
        Price of all energy bought at the infeeds, losses included. Exports are credited at it. If given by year,
        each price holds until the next.
    loss_price_per_mwh : float or mapping of year to float
        Price of losses alone.
    scenarios : pandas.DataFrame, optional
        One row per operating point: ``hours`` a year (0 for a design case) and factor columns such as
        ``load``, ``sgen``, ``pv``, ``wind`` and ``price``. ``max_loading_percent``,
        ``max_mv_loading_percent``, ``min_vm_pu`` and ``max_vm_pu`` tighten the net's limits. The default is
        the net as it is, for 8,760 h.
    hold_through_stage : bool
        If True every year is priced at its own demand, and must keep the limits. If False a stage is priced and
        checked at its first year only, as in the papers.
    switching_cost : float
        Price of opening or closing one existing line between stages.
    budget : float or mapping of year to float, optional
        Most that may be invested in each stage, or in the stages that start in the given years.
    max_sites : mapping of str to int, optional
        Most sites over the whole horizon, by kind (``"capacitor"``) or DG technology (``"wind"``).
    max_dg_share : float, optional
        Most of the demand that generators may supply, in each scenario; 0.25 is 25 %.
    co2_price_per_t : float or mapping of year to float
        Price of a tonne of CO2.
    co2_cap_t : float or mapping of year to float, optional
        Most CO2 in tonnes in the first year of each stage, or of the stages that start in the given years.
    grid_co2_t_per_mwh : float
        CO2 of the energy bought at an infeed that has no co2_t_per_mwh of its own.
    curtailment_price_per_mwh : float
        Paid for energy that a controllable ``sgen`` could have produced but did not.
    load_shedding_price_per_mwh : float, optional
        If given, load may go unserved at this price. By default all load is served.
    substation_cost_per_mva2h : float
        Operating cost per hour and squared MVA of an infeed that has no cost_per_mva2h of its own.
    end_of_horizon : {"residual", "perpetual"}
        ``"residual"`` credits the unused life of assets at `end_year`. ``"perpetual"`` renews them and
        repeats the last year's costs for ever.
    static : bool or "last_demand"
        If True everything is built in the first year; the plan is still priced and checked in all stages.
        With ``"last_demand"`` every year also has the demand of the last.
    rules : Rules
        The operator's rules, such as whether rings may stay closed.
    budget_carries_over : bool
        If True, what a stage leaves of its budget is added to that of the next, without interest.
    outage_price_per_mwh : float
        Price of the energy that customers can expect to miss through faults of lines and transformers.
    currency : str, optional
        A label for all money in the summary, reports and plots, such as ``"EUR"``. Nothing is converted.

    Raises
    ------
    InvalidInput
        Listing every faulty argument.
    """

    years: Sequence[int]
    end_year: int
    discount_rate: float
    load_growth: float = 0.0
    sgen_growth: float = 0.0
    energy_price_per_mwh: _Copied[float | Mapping[int, float]] = _Copied(0.0)
    loss_price_per_mwh: _Copied[float | Mapping[int, float]] = _Copied(0.0)
    scenarios: _Copied[pd.DataFrame] = _Copied()
    _: KW_ONLY
    hold_through_stage: bool = True
    switching_cost: float = 0.0
    budget: _Copied[float | Mapping[int, float]] = _Copied()
    max_sites: _Copied[Mapping[str, int]] = _Copied()
    max_dg_share: float | None = None
    co2_price_per_t: _Copied[float | Mapping[int, float]] = _Copied(0.0)
    co2_cap_t: _Copied[float | Mapping[int, float]] = _Copied()
    grid_co2_t_per_mwh: float = 0.0
    curtailment_price_per_mwh: float = 0.0
    load_shedding_price_per_mwh: float | None = None
    substation_cost_per_mva2h: float = 0.0
    end_of_horizon: str = "residual"
    static: bool | str = False
    rules: Rules = Rules()  # noqa: RUF009
    budget_carries_over: bool = False
    outage_price_per_mwh: float = 0.0
    currency: str | None = None

    def __post_init__(self) -> None:
        faults = Faults()
        if _check_years(self, faults):
            object.__setattr__(self, "years", tuple(int(year) for year in self.years))
            object.__setattr__(self, "end_year", int(self.end_year))
            _check_policies(self, faults)
            _check_prices(self, faults)
        _check_scalars(self, faults)
        _check_currency(self.currency, faults)
        if self.scenarios is not None:
            check_scenarios(self.scenarios, faults)
        faults.raise_any()
        if (scenarios := self.scenarios) is not None:
            object.__setattr__(self, "scenarios", filled(scenarios))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Horizon):
            return NotImplemented
        return all(_same(getattr(self, field.name), getattr(other, field.name)) for field in fields(self))

    def __hash__(self) -> int:
        return hash((self.years, self.end_year, self.discount_rate))


def scenario_table(horizon: Horizon) -> pd.DataFrame:
    """Return the horizon's scenarios, or the default of one for the whole year."""
    scenarios = horizon.scenarios
    return pd.DataFrame({"hours": [HOURS_PER_YEAR]}) if scenarios is None else scenarios


def year_fault(horizon: Horizon, year: object) -> str | None:
    """Say what a year must be, unless it is one of the horizon."""
    first, end = horizon.years[0], horizon.end_year
    is_inside = is_whole(year) and year in range(first, end)
    return None if is_inside else f"must be from {first} to {end - 1}, not {year!r}."


def stage_spans(horizon: Horizon) -> list[tuple[int, int]]:
    """Return the first year of each stage, and the first year after it."""
    return list(pairwise([*horizon.years, horizon.end_year]))


def per_stage(horizon: Horizon, limit: float | Mapping[int, float] | None) -> np.ndarray:
    """Spread a limit over the stages; inf where there is none."""
    if isinstance(limit, Mapping):
        return np.array([limit.get(year, np.inf) for year in horizon.years], dtype=float)
    return np.full(len(horizon.years), np.inf if limit is None else limit, dtype=float)


def prices_of(horizon: Horizon, year: int) -> tuple[float, ...]:
    """Return the YEARLY_PRICES."""
    prices = (getattr(horizon, name) for name in YEARLY_PRICES)
    return tuple(
        float(price[max(start for start in price if start <= year)] if isinstance(price, Mapping) else price)
        for price in prices
    )


def demand_year(horizon: Horizon, years: Any) -> Any:
    """Return the year whose demand each of these has."""
    if horizon.static != LAST_DEMAND:
        return years
    return np.full(np.shape(years), horizon.end_year - 1 if horizon.hold_through_stage else horizon.years[-1])


def _same(one: object, other: object) -> bool:
    if isinstance(one, pd.DataFrame):
        return bool(one.equals(other))
    return not isinstance(other, pd.DataFrame) and one == other


def _check_years(horizon: Horizon, faults: Faults) -> bool:
    years = list(horizon.years) if np.ndim(horizon.years) == 1 else []
    if not years or not all(is_whole(year) for year in years):
        problem = f"years must be a list of whole years, such as [2027, 2032], not {horizon.years!r}."
    elif any(later <= earlier for earlier, later in pairwise(years)):
        problem = f"years must be in ascending order without repeats, not {[int(y) for y in years]}."
    elif not is_whole(horizon.end_year) or horizon.end_year <= years[-1]:
        problem = f"end_year must be a whole year after {years[-1]}, not {horizon.end_year!r}."
    else:
        return True
    faults.add("horizon", None, problem)
    return False


def _check_scalars(horizon: Horizon, faults: Faults) -> None:
    optional = () if horizon.load_shedding_price_per_mwh is None else ("load_shedding_price_per_mwh",)
    for name in (*_NOT_NEGATIVE, *optional):
        value = getattr(horizon, name)
        if not is_number(value) or value < 0:
            faults.add("horizon", None, f"{name} must be a number of 0 or more, not {value!r}.")
    for name in ("load_growth", "sgen_growth"):
        value = getattr(horizon, name)
        if not is_number(value) or not -1 < value <= 1:
            faults.add("horizon", None, f"{name} must be a yearly rate (0.04 is 4 %), not {value!r}.")
    if is_number(horizon.discount_rate) and horizon.discount_rate >= 1:
        rate = horizon.discount_rate
        faults.add("horizon", None, f"discount_rate must be a yearly rate (0.05 is 5 %), not {rate!r}.")
    for name in ("hold_through_stage", "budget_carries_over"):
        if not isinstance(value := getattr(horizon, name), bool | np.bool_):
            faults.add("horizon", None, f"{name} must be True or False, not {value!r}.")
    if not isinstance(static := horizon.static, bool | np.bool_) and str(static) != LAST_DEMAND:
        faults.add("horizon", None, f'static must be True or False, or "{LAST_DEMAND}", not {static!r}.')
    if (share := horizon.max_dg_share) is not None and not (is_number(share) and 0 <= share <= 1):
        faults.add("horizon", None, f"max_dg_share must be from 0 to 1 (0.25 is 25 %), not {share!r}.")
    if not isinstance(horizon.rules, Rules):
        faults.add("horizon", None, f"rules must be like Rules(meshed=True), not {horizon.rules!r}.")
    if horizon.end_of_horizon not in _END_OF_HORIZON:
        hint = suggestion(horizon.end_of_horizon, _END_OF_HORIZON)
        faults.add("horizon", None, f'end_of_horizon must be "residual" or "perpetual".{hint}')
    elif horizon.end_of_horizon == "perpetual" and horizon.discount_rate == 0:
        faults.add("horizon", None, 'end_of_horizon="perpetual" needs a discount_rate above 0.')


def _check_currency(currency: object, faults: Faults) -> None:
    is_label = isinstance(currency, str) and currency.isprintable() and currency == currency.strip()
    if currency is not None and not (is_label and 0 < len(str(currency)) <= _LONGEST_CURRENCY):
        wanted = f'a label of up to {_LONGEST_CURRENCY} characters, such as "EUR"'
        faults.add("horizon", None, f"currency must be {wanted}, not {currency!r}.")


def _check_prices(horizon: Horizon, faults: Faults) -> None:
    first = horizon.years[0]
    for name in YEARLY_PRICES:
        price = getattr(horizon, name)
        by_year = price if isinstance(price, Mapping) else {first: price}
        if wrong := [year for year in by_year if not is_whole(year)]:
            faults.add("horizon", None, f"{name} names {wrong[0]!r}, which is not a year.")
        elif min(by_year, default=math.inf) > first:
            faults.add("horizon", None, f"{name} needs a price for {first}. Each holds until the next.")
        for value in by_year.values():
            if not is_number(value) or value < 0:
                faults.add("horizon", None, f"{name} must be a number of 0 or more, not {value!r}.")


def _check_policies(horizon: Horizon, faults: Faults) -> None:
    for name in ("budget", "co2_cap_t"):
        limit = getattr(horizon, name)
        if limit is None:
            continue
        for year, value in (limit if isinstance(limit, Mapping) else {horizon.years[0]: limit}).items():
            if year not in horizon.years:
                faults.add("horizon", None, f"{name} names {year!r}, which is not one of years.")
            if not is_number(value) or value < 0:
                faults.add("horizon", None, f"{name} must be a number of 0 or more, not {value!r}.")
    sites = horizon.max_sites
    if sites is not None and not (
        isinstance(sites, Mapping) and all(is_whole(count) and count >= 0 for count in sites.values())
    ):
        faults.add("horizon", None, f'max_sites must be like {{"capacitor": 6}}, not {sites!r}.')
