"""A connected grid of any size, from copies of a SimBench MV and LV grid. All that joins them is assumed."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd

FEED_TYPE, FEED_KM = "243-AL1/39-ST1A 110.0", 5.0
LOAD_SPREAD = 0.15
"""Each load is scaled by up to this share either way, so that no two copies have the same plan."""
DEGREES_APART = 1.0
"""Of longitude, so that no copy lies on top of another."""
REFERENCES = {
    "bus": {},
    "line": {"from_bus": "bus", "to_bus": "bus"},
    "trafo": {"hv_bus": "bus", "lv_bus": "bus"},
    "switch": {"bus": "bus"},
    **{table: {"bus": "bus"} for table in ("load", "sgen", "storage")},
}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo"}


def region(grid, copies):
    """Return the copies on one 110 kV busbar. One line feeds it, with a circuit for each copy."""
    net = copy.deepcopy(grid)
    strides = {table: int(grid[table].index.max()) + 1 if len(grid[table]) else 0 for table in REFERENCES}
    for table in REFERENCES:
        net[table] = pd.concat([shifted(grid, table, strides, number) for number in range(copies)])
    for table in ("measurement", "substation"):
        net[table] = net[table].iloc[:0]
    factors = np.random.default_rng(0).uniform(1 - LOAD_SPREAD, 1 + LOAD_SPREAD, len(net.load))
    net.load[["p_mw", "q_mvar"]] *= factors[:, None]

    (busbar,) = grid.ext_grid.bus
    for number in range(1, copies):
        pp.create_switch(net, busbar, busbar + number * strides["bus"], "b")
    infeed = pp.create_bus(net, grid.bus.vn_kv[busbar], min_vm_pu=0.9, max_vm_pu=1.1)
    net.ext_grid["bus"] = infeed
    pp.create_line(net, infeed, busbar, FEED_KM, FEED_TYPE, parallel=copies, max_loading_percent=100)
    return net


def shifted(grid, table, strides, number):
    """Return a table's rows for one copy, with indices and places of its own."""
    rows = grid[table].set_axis(grid[table].index + number * strides[table])
    for column, target in REFERENCES[table].items():
        rows[column] = rows[column].astype("int64") + number * strides[target]
    if table == "switch":
        rows["element"] += number * rows.et.map(SWITCHED).map(strides)
    if table == "bus":
        rows["geo"] = rows.geo.map(lambda place: moved_east(place, number * DEGREES_APART), "ignore")
    return rows


def moved_east(place, degrees):
    longitude, latitude = json.loads(place)["coordinates"]
    return json.dumps({"coordinates": [longitude + degrees, latitude], "type": "Point"})
