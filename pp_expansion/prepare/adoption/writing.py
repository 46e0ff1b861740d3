"""Puts drawn devices into the net, and takes earlier ones out."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.toolbox import drop_elements

from pp_expansion.core.errors import listing
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.kinds.dg import CONVERTER_K
from pp_expansion.network.kinds.inverter import TABLE as INVERTERS
from pp_expansion.network.read.columns import texts
from pp_expansion.network.read.customers import GROUP
from pp_expansion.network.read.short_circuit import ANGLE, NEW_ANGLE_DEGREE, has_angles
from pp_expansion.network.tables.forecast import FORECAST, set_forecast
from pp_expansion.network.tables.schema import is_generated
from pp_expansion.network.write.rows import adding_rows
from pp_expansion.prepare.adoption.shares import DEVICES, PV

MARK = "expansion_adoption"
"""The column of net.load and net.sgen that names the device of each row that was placed."""


def placed_rows(net: pp.pandapowerNet, table: str) -> pd.Index:
    return net[table].index[np.isin(texts(net[table], MARK), DEVICES)]


def write_devices(net: pp.pandapowerNet, horizon: Horizon, placed: pd.DataFrame) -> np.ndarray:
    """Make these the only placed devices of the net, and return the index of each in its table."""
    is_pv = (placed.device == PV).to_numpy()
    indices = np.zeros(len(placed), np.int64)
    indices[~is_pv] = _replace_loads(net, horizon, placed[~is_pv])
    indices[is_pv] = _replace_pv(net, horizon, placed[is_pv])
    for table, own in placed.assign(at=indices).groupby("element"):
        set_forecast(net, table, own["at"], own.year, own.p_mw)
    return indices


def _replace_loads(net: pp.pandapowerNet, horizon: Horizon, placed: pd.DataFrame) -> np.ndarray:
    earlier = placed_rows(net, "load")
    _drop_forecasts(net, "load", earlier)
    drop_elements(net, "load", earlier)
    if placed.empty:
        return np.zeros(0, np.int64)
    with adding_rows(net):
        added = np.asarray(pp.create_loads(net, placed.bus.to_numpy(), 0.0, name=placed.device.to_numpy()))
        _set_cells(net.load, added, MARK, placed.device)
        _set_cells(net.load, added, GROUP, placed.device)
        # Simultaneity counts devices by this column. The SAIDI counts customers by it, and a device is none.
        net.load.loc[added, "customers"] = placed.homes.to_numpy() if horizon.rules.simultaneity else 0
    return added


def _replace_pv(net: pp.pandapowerNet, horizon: Horizon, placed: pd.DataFrame) -> np.ndarray:
    """The same generators as before stay, so that the candidates for their inverters do too."""
    added = placed_rows(net, "sgen")
    _drop_forecasts(net, "sgen", added)
    is_new_draw = net.sgen.bus[added].tolist() != placed.bus.tolist()
    if is_new_draw:
        _drop_inverter_candidates(net, added)
        drop_elements(net, "sgen", added)
    if placed.empty:
        return np.zeros(0, np.int64)
    with adding_rows(net):
        if is_new_draw:
            added = pp.create_sgens(net, placed.bus.to_numpy(), 0.0, name=placed.device.to_numpy(), type=PV)
        _set_cells(net.sgen, added, MARK, placed.device)
        net.sgen.loc[added, "sn_mva"] = placed.p_mw.to_numpy()
        if horizon.rules.short_circuit:
            net.sgen.loc[added, "k"] = CONVERTER_K
        if has_angles(net):
            net.sgen.loc[added, ANGLE] = NEW_ANGLE_DEGREE
    return np.asarray(added, np.int64)


def _set_cells(table: pd.DataFrame, indices: Any, column: str, values: pd.Series) -> None:
    table[column] = table[column].astype(object) if column in table else None
    table.loc[indices, column] = values.to_numpy()


def _drop_forecasts(net: pp.pandapowerNet, table: str, indices: pd.Index) -> None:
    if (rows := net.get(FORECAST.name)) is not None and len(indices):
        net[FORECAST.name] = rows[~((rows.element == table) & rows.element_index.isin(indices))].copy()


def _drop_inverter_candidates(net: pp.pandapowerNet, sgens: pd.Index) -> None:
    if (rows := net.get(INVERTERS.name)) is None:
        return
    gone = rows[rows.sgen.isin(sgens)]
    net[INVERTERS.name] = rows.drop(gone.index)
    if own := [
        at for at, name in zip(gone.index, texts(gone, "name"), strict=True) if not is_generated(name)
    ]:
        warnings.warn(
            f"{INVERTERS.name} {listing(own)}: removed with the PV of the earlier draw.", stacklevel=5
        )
