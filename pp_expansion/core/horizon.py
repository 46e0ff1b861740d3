"""The planning horizon: stages, growth, prices, scenarios and policies, with their checks and their discounting.

Every present value refers to the start of the horizon's first year.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, is_number, is_whole, suggestion
from pp_expansion.core.rules import HOURS_PER_YEAR, Rules
from pp_expansion.core.scenarios import check_scenarios, fill_defaults

YEARLY_PRICES = ("energy_price_per_mwh", "loss_price_per_mwh", "co2_price_per_t")
"""The arguments of a Horizon that may be given year by year."""
LAST_DEMAND = "last_demand"
"""The value of `Horizon.static` with which every year has the demand of the last."""

_END_OF_HORIZON = ("residual", "perpetual")
_MAX_CURRENCY_LENGTH = 12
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
        self._name = name
        self._slot = f"_{name}"

    def __get__(self, instance: object, owner: type) -> T | None:
        if instance is None:
            return self._default
        stored = vars(instance)
        # An older pickle has a price under the name of the field itself.
        key = self._slot if self._slot in stored else self._name
        return copy.deepcopy(stored[key])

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
        _check_rates_and_costs(self, faults)
        _check_options(self, faults)
        _check_currency(self.currency, faults)
        if self.scenarios is not None:
            check_scenarios(self.scenarios, faults)
        faults.raise_any()
        scenarios = self.scenarios
        if scenarios is not None:
            object.__setattr__(self, "scenarios", fill_defaults(scenarios))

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
    """Return the fault of a year that lies outside the horizon, or None."""
    first = horizon.years[0]
    end = horizon.end_year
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
    """Return the YEARLY_PRICES that hold in a year."""
    return tuple(_price_in(getattr(horizon, name), year) for name in YEARLY_PRICES)


def _price_in(price: float | Mapping[int, float], year: int) -> float:
    if not isinstance(price, Mapping):
        return float(price)
    return float(price[max(start for start in price if start <= year)])


def demand_year(horizon: Horizon, years: Any) -> Any:
    """Return the year whose demand each of `years` has. That is the year itself, except under LAST_DEMAND."""
    if horizon.static != LAST_DEMAND:
        return years
    last_priced_year = horizon.end_year - 1 if horizon.hold_through_stage else horizon.years[-1]
    return np.full(np.shape(years), last_priced_year)


def discount(horizon: Horizon, year: float) -> float:
    """Present value of 1 paid at the start of `year`."""
    return float((1 + horizon.discount_rate) ** -(year - horizon.years[0]))


def annuity(horizon: Horizon, first: int, end: float) -> float:
    """Present value of 1 paid at the end of each year from `first` until before `end`."""
    if horizon.discount_rate == 0:
        return end - first
    return (discount(horizon, first) - discount(horizon, end)) / horizon.discount_rate


def year_weights(horizon: Horizon) -> dict[int, float]:
    """Present value of a cost of 1 in each year. In a perpetual horizon the last year stands for all after it."""
    weights = {year: annuity(horizon, year, year + 1) for year in range(horizon.years[0], horizon.end_year)}
    if horizon.end_of_horizon == "perpetual":
        weights[horizon.end_year - 1] = annuity(horizon, horizon.end_year - 1, math.inf)
    return weights


def stage_annuities(horizon: Horizon) -> np.ndarray:
    """Present value of a yearly cost of 1 in each stage."""
    weights = year_weights(horizon)
    return np.array([sum(weights[year] for year in range(*span)) for span in stage_spans(horizon)])


def purchase_factor(horizon: Horizon, year: int, lifetime_years: float | None) -> float:
    """Present cost of buying for 1 in `year`, with renewals, less the life left at the end."""
    first = discount(horizon, year)
    if lifetime_years is None:
        return first
    if horizon.end_of_horizon == "perpetual":
        return first / (1 - (1 + horizon.discount_rate) ** -lifetime_years)
    lives = (horizon.end_year - year) / lifetime_years
    purchases = math.ceil(lives - 1e-9)
    paid = sum(discount(horizon, year + number * lifetime_years) for number in range(purchases))
    return paid - (purchases - lives) * discount(horizon, horizon.end_year)


def _same(first: object, second: object) -> bool:
    if isinstance(first, pd.DataFrame):
        return bool(first.equals(second))
    return not isinstance(second, pd.DataFrame) and first == second


def _check_years(horizon: Horizon, faults: Faults) -> bool:
    """Check `years` and `end_year`, and return whether they can be used."""
    years = list(horizon.years) if np.ndim(horizon.years) == 1 else []
    if not years or not all(is_whole(year) for year in years):
        fault = f"years must be a list of whole years, such as [2027, 2032], not {horizon.years!r}."
    elif any(later <= earlier for earlier, later in pairwise(years)):
        fault = f"years must be in ascending order without repeats, not {[int(y) for y in years]}."
    elif not is_whole(horizon.end_year) or horizon.end_year <= years[-1]:
        fault = f"end_year must be a whole year after {years[-1]}, not {horizon.end_year!r}."
    else:
        return True
    faults.add("horizon", None, fault)
    return False


def _check_not_negative(name: str, value: Any, faults: Faults) -> None:
    if not is_number(value) or value < 0:
        faults.add("horizon", None, f"{name} must be a number of 0 or more, not {value!r}.")


def _check_rates_and_costs(horizon: Horizon, faults: Faults) -> None:
    for name in _NOT_NEGATIVE:
        _check_not_negative(name, getattr(horizon, name), faults)
    if horizon.load_shedding_price_per_mwh is not None:
        _check_not_negative("load_shedding_price_per_mwh", horizon.load_shedding_price_per_mwh, faults)
    for name in ("load_growth", "sgen_growth"):
        value = getattr(horizon, name)
        if not is_number(value) or not -1 < value <= 1:
            faults.add("horizon", None, f"{name} must be a yearly rate (0.04 is 4 %), not {value!r}.")
    rate = horizon.discount_rate
    if is_number(rate) and rate >= 1:
        faults.add("horizon", None, f"discount_rate must be a yearly rate (0.05 is 5 %), not {rate!r}.")


def _check_options(horizon: Horizon, faults: Faults) -> None:
    for name in ("hold_through_stage", "budget_carries_over"):
        value = getattr(horizon, name)
        if not isinstance(value, bool | np.bool_):
            faults.add("horizon", None, f"{name} must be True or False, not {value!r}.")
    static = horizon.static
    if not isinstance(static, bool | np.bool_) and str(static) != LAST_DEMAND:
        faults.add("horizon", None, f'static must be True or False, or "{LAST_DEMAND}", not {static!r}.')
    share = horizon.max_dg_share
    if share is not None and not (is_number(share) and 0 <= share <= 1):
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
    if currency is not None and not (is_label and 0 < len(str(currency)) <= _MAX_CURRENCY_LENGTH):
        wanted = f'a label of up to {_MAX_CURRENCY_LENGTH} characters, such as "EUR"'
        faults.add("horizon", None, f"currency must be {wanted}, not {currency!r}.")


def _check_prices(horizon: Horizon, faults: Faults) -> None:
    first = horizon.years[0]
    for name in YEARLY_PRICES:
        price = getattr(horizon, name)
        by_year = price if isinstance(price, Mapping) else {first: price}
        not_years = [year for year in by_year if not is_whole(year)]
        if not_years:
            faults.add("horizon", None, f"{name} names {not_years[0]!r}, which is not a year.")
        elif min(by_year, default=math.inf) > first:
            faults.add("horizon", None, f"{name} needs a price for {first}. Each holds until the next.")
        for value in by_year.values():
            _check_not_negative(name, value, faults)


def _check_policies(horizon: Horizon, faults: Faults) -> None:
    for name in ("budget", "co2_cap_t"):
        limit = getattr(horizon, name)
        if limit is None:
            continue
        by_year = limit if isinstance(limit, Mapping) else {horizon.years[0]: limit}
        for year, value in by_year.items():
            if year not in horizon.years:
                faults.add("horizon", None, f"{name} names {year!r}, which is not one of years.")
            _check_not_negative(name, value, faults)
    sites = horizon.max_sites
    has_counts = isinstance(sites, Mapping) and all(
        is_whole(count) and count >= 0 for count in sites.values()
    )
    if sites is not None and not has_counts:
        faults.add("horizon", None, f'max_sites must be like {{"capacitor": 6}}, not {sites!r}.')
