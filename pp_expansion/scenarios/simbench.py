"""The load cases and profiles that a SimBench net carries, as scenario and series tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.horizon import HOURS_PER_YEAR, is_number
from pp_expansion.read.columns import numbers

_CASE_COLUMNS = {
    "load": "pload",
    "load_q": "qload",
    "sgen": "RES_p",
    "pv": "PV_p",
    "wind": "Wind_p",
    "source_vm_pu": "Slack_vm",
}


def simbench_scenarios(
    net: pandapowerNet,
    cases: str | Sequence[str] | None = None,
    *,
    hours: Mapping[str, float] | None = None,
    source_vm_pu: float | None = None,
) -> pd.DataFrame:
    """Return a SimBench net's load cases as a scenario table."""
    table = _cases(net, cases, hours)
    if source_vm_pu is not None:
        if not is_number(source_vm_pu) or source_vm_pu <= 0:
            raise InvalidInput(f"source_vm_pu must be a voltage in pu, such as 1.025, not {source_vm_pu!r}.")
        table["source_vm_pu"] = float(source_vm_pu)
    return table


def _cases(
    net: pandapowerNet, cases: str | Sequence[str] | None, hours: Mapping[str, float] | None
) -> pd.DataFrame:
    known = net.get("loadcases")
    if not isinstance(known, pd.DataFrame) or known.empty:
        raise InvalidInput("net.loadcases is missing or empty. Load the net with simbench.get_simbench_net.")
    if hours is not None and not isinstance(hours, Mapping):
        raise InvalidInput(f'hours must be like {{"hL": 2000, "lW": 500}}, not {hours!r}.')
    names = list(
        dict.fromkeys([cases] if isinstance(cases, str) else known.index if cases is None else cases)
    )
    hours, faults = hours or {}, Faults()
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
