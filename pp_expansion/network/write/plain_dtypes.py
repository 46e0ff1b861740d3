"""Gives the columns that pandapower reads the dtypes that it needs. Spreadsheets and databases often give others."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.columns import flags, numbers
from pp_expansion.network.read.ranges import BUS_COLUMNS, POWER_FLOW, SHORT_CIRCUIT, THREE_PHASE

_NULLABLE = "id_characteristic_table"
"""pandapower itself keeps it as Int64."""


def use_plain_dtypes(net: pandapowerNet) -> None:
    """Change a checked net that is not the user's. No value changes, but an empty flag gets its default."""
    for table, pointing in BUS_COLUMNS.items():
        rows, plain = net[table], {}
        if not len(rows):
            continue
        ranges = {**SHORT_CIRCUIT.get(table, {}), **THREE_PHASE.get(table, {}), **POWER_FLOW[table]}
        for column, dtype in zip(rows.columns.tolist(), rows.dtypes.tolist(), strict=True):
            kind = dtype.kind if isinstance(dtype, np.dtype) else "O"
            if column in pointing:
                if kind not in "iu":
                    plain[column] = numbers(rows, column).astype(np.int64)
            elif column in ranges and ranges[column].is_flag:
                if kind != "b":
                    plain[column] = flags(rows, column, default=column == "current_source")
            elif column in ranges and column != _NULLABLE and kind not in "fiu":
                plain[column] = numbers(rows, column)
        if plain:
            net[table] = rows.assign(**plain)


def with_z_ohm(switches: pd.DataFrame) -> pd.DataFrame:
    """Return the switches with 0 for an empty z_ohm. Without numba, runpp would take such a coupler for open."""
    if "z_ohm" in switches and switches.z_ohm.dtype == float and not switches.z_ohm.isna().any():
        return switches
    return switches.assign(z_ohm=numbers(switches, "z_ohm", 0.0))
