"""Several weighted growth futures that one plan must serve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, is_number, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.prepare.uncertainty.factors import RATES, lacks_days, scenarios_of

_FIELDS = ("probability", *RATES)


def with_futures(horizon: Horizon, futures: Mapping[str, Mapping[str, float]] | pd.DataFrame) -> Horizon:
    """Return a horizon whose plan holds in each of several futures, at the least expected cost.

    Investments and switch states are the same in all futures; the dispatch is each future's own.

    Parameters
    ----------
    horizon : Horizon
    futures : dict or pandas.DataFrame
        By name: ``probability``, and optionally ``load_growth`` and ``sgen_growth`` [per year], which
        default to the horizon's. The probabilities add up to 1. A future with 0 must hold, but costs
        nothing. A DataFrame has a row per future.

    Returns
    -------
    Horizon
        With every scenario once per future, labelled ``"<future> | <scenario>"``.
    """
    table = scenarios_of(horizon)
    if taken := [name for name in ("future", *RATES) if name in table]:
        raise InvalidInput(f"scenarios: they have futures already, in the columns {listing(taken)}.")
    if "day" in table and lacks_days(table):
        raise InvalidInput('scenarios: to be crossed with futures, every row with hours needs its "day".')
    parts = []
    for name, future in _read_futures(futures).items():
        rates = {rate: float(future.get(rate, getattr(horizon, rate))) for rate in RATES}
        rows = table.assign(hours=table["hours"] * future["probability"], future=name, **rates)
        # Storage must not carry energy from one future into another.
        if "day" in rows:
            rows["day"] = [f"{name} | {day}" if pd.notna(day) else None for day in rows["day"]]
        else:
            blocks = rows.get("block", [None] * len(rows))
            rows["block"] = [f"{name} | {block}" if pd.notna(block) else name for block in blocks]
        parts.append(rows.set_axis([f"{name} | {label}" for label in table.index]))
    return replace(horizon, scenarios=pd.concat(parts))


def _read_futures(futures: Any) -> dict[str, Mapping[str, float]]:
    """Return the checked futures by name."""
    if isinstance(futures, pd.DataFrame):
        pairs = [(name, row.dropna().to_dict()) for name, row in futures.iterrows()]
    else:
        pairs = list(futures.items()) if isinstance(futures, Mapping) else []
    if not pairs or not all(isinstance(future, Mapping) for _, future in pairs):
        raise InvalidInput(
            'futures must be like {"slow": {"probability": 0.6, "load_growth": 0.01}, "fast": {...}}, '
            "or a DataFrame with a row per future."
        )
    faults = Faults()
    named = {str(name): future for name, future in pairs}
    if len(named) < len(pairs):
        faults.add("futures", None, "every future needs a name of its own.")
    for name, future in named.items():
        for field, value in future.items():
            if field not in _FIELDS:
                hint = suggestion(field, _FIELDS)
                faults.add("futures", name, f'"{field}" is not one of {listing(_FIELDS)}.{hint}')
            elif field in RATES and not (is_number(value) and -1 < value <= 1):
                faults.add("futures", name, f"{field} must be a yearly rate (0.04 is 4 %), not {value!r}.")
        probability: Any = future.get("probability")
        if not (is_number(probability) and 0 <= probability <= 1):
            faults.add("futures", name, f"probability must be a number from 0 to 1, not {probability!r}.")
    faults.raise_any()
    total = sum(future["probability"] for future in named.values())
    if abs(total - 1) > 1e-6:
        raise InvalidInput(f"futures: the probabilities add up to {total:g}, not to 1.")
    return named
