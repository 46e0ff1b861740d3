"""The load cases and profiles that a SimBench net carries, as scenario and series tables.

Each profile in use becomes a column of the series. Each element also has a *general* column, which it would follow
without a profile: load, sgen, pv, wind or storage. The load cases have only those.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, is_number, is_whole, listing, suggestion
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.core.scenarios import LABEL_COLUMNS
from pp_expansion.network.read.columns import numbers, texts
from pp_expansion.prepare.scenarios.reduction import scenarios_from_series

_CASE_COLUMNS = {
    "load": "pload",
    "load_q": "qload",
    "sgen": "RES_p",
    "pv": "PV_p",
    "wind": "Wind_p",
    "source_vm_pu": "Slack_vm",
}
"""Our scenario columns, and their names in net.loadcases."""
_PROFILES = {
    "load": (("load",), "_pload"),
    "sgen": (("renewables", "powerplants"), ""),
    "storage": (("storage",), ""),
}
"""Per table of the net: where its profiles are in net.profiles, and the suffix of those for active power."""
_TIME_FORMAT = "%d.%m.%Y %H:%M"
_TIME_ZONE = "Europe/Berlin"


def simbench_scenarios(
    net: pandapowerNet,
    cases: str | Sequence[str] | None = None,
    *,
    hours: Mapping[str, float] | None = None,
    source_vm_pu: float | None = None,
    profiles: int | pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Return a SimBench net's load cases, and optionally its year, as a scenario table for `Horizon`.

    The cases scale loads and static generators as SimBench does, and leave storage as it is in the net.

    Parameters
    ----------
    net : pandapowerNet
        From ``simbench.get_simbench_net``. It is not changed.
    cases : str or sequence of str, optional
        Rows of ``net.loadcases``, such as ``["hL", "lW"]``. By default all.
    hours : mapping of str to float, optional
        Hours a year by case. The others get 0: they must hold, but their energy and losses cost
        nothing. [h]
    source_vm_pu : float, optional
        Infeed voltage of all rows. By default each case has its own, and the year has the net's. [pu]
    profiles : int or pandas.DataFrame, optional
        Adds the year, which then has all the hours: a number of scenarios to cluster it into, or a table
        that `scenarios_from_series` made from `simbench_series`.

    Returns
    -------
    pandas.DataFrame
        The scenarios of the year, if any, and then a row for each case under its name.
    """
    table = _load_cases(net, cases, hours)
    if source_vm_pu is not None and (not is_number(source_vm_pu) or source_vm_pu <= 0):
        raise InvalidInput(f"source_vm_pu must be a voltage in pu, such as 1.025, not {source_vm_pu!r}.")
    if profiles is not None:
        if table["hours"].any():
            raise InvalidInput("Give either hours or profiles: the profiles already fill the year.")
        if is_whole(profiles) and profiles >= 1:
            profiles = scenarios_from_series(simbench_series(net), int(profiles), net=net)
        if not isinstance(profiles, pd.DataFrame) or "hours" not in profiles:
            raise InvalidInput("profiles must be a number of scenarios, such as 40, or a scenario table.")
        table = _year_and_cases(net, profiles, table)
    if source_vm_pu is not None:
        table["source_vm_pu"] = float(source_vm_pu)
    return table


def simbench_series(net: pandapowerNet) -> pd.DataFrame:
    """Return a SimBench net's profiles as a series table.

    Parameters
    ----------
    net : pandapowerNet
        From ``simbench.get_simbench_net``. It is not changed.

    Returns
    -------
    pandas.DataFrame
        Factors for the quarter hours of 2016 in German time, with a column for each profile in use and
        ``<profile>_q`` for reactive power. A name that several tables use is given with the table, as in
        ``sgen.lv_rural1``. Candidates and elements without a profile follow ``load``, ``sgen``, ``pv``,
        ``wind`` and ``storage``, which are the means over the net's elements, weighted by power.
    """
    profiles = net.get("profiles") if isinstance(net, Mapping) else None
    if not isinstance(profiles, Mapping) or "time" not in profiles.get("load", ()):
        raise InvalidInput("net.profiles is missing or empty. Load the net with simbench.get_simbench_net.")
    index = _times(profiles["load"]["time"])
    faults = Faults()
    columns: dict[str, np.ndarray] = {}
    # By general column: the summed power of its elements at each time, and at a factor of 1.
    totals: dict[str, np.ndarray] = {}
    ratings: dict[str, float] = {}

    for table, (sources, suffix) in _PROFILES.items():
        known = {name: values for source in sources for name, values in profiles.get(source, {}).items()}
        elements = _elements_with_profile(net, table)
        for (profile, column, general), rows in elements.groupby(["profile", "column", "general"]):
            parts = {"": (profile + suffix, rows["p_mw"])}
            if table == "load":
                parts["_q"] = (f"{profile}_qload", rows["q_mvar"])
            elif elements["q_mvar"].any():  # SimBench has reactive profiles for loads only
                columns[f"{column}_q"] = np.ones(len(index))
            for ending, (name, power) in parts.items():
                if len(known.get(name, ())) != len(index):
                    faults.add(table, rows.index[0], f'profile "{name}" is not in net.profiles, or is short.')
                    continue
                values = known[name].to_numpy(dtype=float)
                rating = power.abs().sum()
                columns[column + ending] = values
                totals[general + ending] = totals.get(general + ending, 0.0) + rating * values
                ratings[general + ending] = ratings.get(general + ending, 0.0) + rating
    faults.raise_any()
    means = {name: totals[name] / rating for name, rating in sorted(ratings.items()) if rating}
    # Idle turbines draw a few watts, but the general columns must not be negative.
    means |= {name: means[name].clip(0) for name in ("load", "sgen", "pv", "wind") if name in means}
    return pd.DataFrame(means | columns, index)


def _elements_with_profile(net: pandapowerNet, table: str) -> pd.DataFrame:
    """Return the rows that name a profile, with its column in the series and their general column."""
    tables_using = Counter(name for other in _PROFILES for name in set(texts(net[other], "profile")))
    rows = net[table]
    names = texts(rows, "profile")
    elements = pd.DataFrame(
        {
            "profile": names,
            "column": [f"{table}.{name}" if tables_using[name] > 1 else name for name in names],
            "general": [_general_column(table, element_type) for element_type in texts(rows, "type")],
            "p_mw": numbers(rows, "p_mw", 0.0),
            "q_mvar": numbers(rows, "q_mvar", 0.0),
        },
        rows.index,
    )
    return elements[elements["profile"] != ""]


def _general_column(table: str, element_type: str) -> str:
    if table != "sgen":
        return table
    if "pv" in element_type.lower():
        return "pv"
    if "wind" in element_type.lower() or element_type == "WP":
        return "wind"
    return "sgen"


def _times(column: pd.Series) -> pd.DatetimeIndex:
    try:
        times = pd.DatetimeIndex(pd.to_datetime(column, format=_TIME_FORMAT), name="time")
    except ValueError as error:
        raise InvalidInput('net.profiles["load"]: time must be like "31.12.2016 23:45".') from error
    if times.tz is not None:
        return times
    # The times are those of the clock: of an hour that occurs twice, the first is summer time.
    local = times.tz_localize(_TIME_ZONE, ambiguous=~times.duplicated(), nonexistent="NaT")
    return times if local.hasnans else local


def _year_and_cases(net: pandapowerNet, year: pd.DataFrame, cases: pd.DataFrame) -> pd.DataFrame:
    """Append the cases to a table of the year, giving each part the columns that only the other has."""
    both = year.index.intersection(cases.index)
    if len(both):
        raise InvalidInput(f"profiles: the table already has the rows {listing(both)}.")
    general: dict[str, str] = {}
    for table in _PROFILES:
        for column, names in _elements_with_profile(net, table).groupby("column")["general"]:
            if column in year and names.nunique() > 1:
                raise InvalidInput(
                    f'{table} {names.index[0]}: profile "{column}" is shared by types that the load cases '
                    "scale differently. Give them one type, or use the cases and the profiles separately."
                )
            general[column] = names.iloc[0]
            general[f"{column}_q"] = f"{names.iloc[0]}_q"
    # In the load cases, a profile has the factor of its general column.
    added = {
        name: cases.get(general.get(name, ""), 1.0)
        for name in year.columns.difference([*cases.columns, *LABEL_COLUMNS])
    }
    # A column that the year lacks gets the values that would apply without it.
    implied = {"pv": "sgen", "wind": "sgen", "load_q": "load"}
    lacking = cases.columns.difference([*year.columns, "source_vm_pu"])
    fallbacks = {name: year.get(implied.get(name, ""), 1.0) for name in lacking}
    table = pd.concat([year.assign(**fallbacks), cases.join(pd.DataFrame(added, cases.index))])
    table.attrs = dict(year.attrs)
    return table


def _load_cases(
    net: pandapowerNet, cases: str | Sequence[str] | None, hours: Mapping[str, float] | None
) -> pd.DataFrame:
    """Return the chosen rows of net.loadcases as scenarios."""
    known = net.get("loadcases") if isinstance(net, Mapping) else None
    if not isinstance(known, pd.DataFrame) or known.empty:
        raise InvalidInput("net.loadcases is missing or empty. Load the net with simbench.get_simbench_net.")
    if hours is not None and not isinstance(hours, Mapping):
        raise InvalidInput(f'hours must be like {{"hL": 2000, "lW": 500}}, not {hours!r}.')
    if cases is None:
        cases = known.index
    names = [cases] if isinstance(cases, str) else list(dict.fromkeys(cases))
    hours = hours or {}
    faults = Faults()
    if not names:
        faults.add("cases", None, f"name at least one of {listing(known.index)}.")
    for column in _CASE_COLUMNS.values():
        if column not in known:
            faults.add("loadcases", None, f'the column "{column}" is missing.')
    for name in names:
        if name not in known.index:
            hint = suggestion(name, known.index)
            faults.add("cases", None, f'"{name}" is not one of {listing(known.index)}.{hint}')
    for name, value in hours.items():
        if name not in names:
            faults.add("hours", None, f'"{name}" is not one of the cases {listing(names)}.')
        elif not is_number(value) or not 0 <= value <= HOURS_PER_YEAR + 24:
            faults.add("hours", name, f"must be between 0 and the hours of a year, not {value!r}.")
    faults.raise_any()

    rows = known.loc[names]
    columns = {ours: numbers(rows, theirs) for ours, theirs in _CASE_COLUMNS.items()}
    table = pd.DataFrame({"hours": [float(hours.get(name, 0)) for name in names]} | columns, index=names)
    if np.any(numbers(net.sgen, "q_mvar", 0.0)):  # SimBench scales only the active power of generators
        table[["sgen_q", "pv_q", "wind_q"]] = 1.0
    return table
