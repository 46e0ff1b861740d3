"""Seeded nets with closed loops and every kind of element."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from grids import _EMPTY, THIN

OVERHEAD, THREE_WINDING = "149-AL1/24-ST1A 110.0", "63/25/38 MVA 110/20/10 kV"


def add_characteristic(net, table, index, random, steady=False):
    """Give a transformer uneven tap steps and, unless `steady`, short-circuit voltages that go with them."""
    row, known = net[table].loc[index], net.get("trafo_characteristic_table")
    steps, key = (
        np.arange(row.tap_min, row.tap_max + 1),
        0 if known is None else known.id_characteristic.max() + 1,
    )
    rows = pd.DataFrame(
        {
            "id_characteristic": key,
            "step": steps.astype(int),
            "voltage_ratio": 1 + 0.014 * steps + random.uniform(-0.002, 0.002, len(steps)),
            "angle_deg": 0.05 * steps,
            **{
                name: row[name] * (1 + 0.01 * steps * (not steady))
                for name in row.index
                if name.startswith("vk") and "0" not in name
            },
        }
    )
    net["trafo_characteristic_table"] = pd.concat([known, rows], ignore_index=True)
    net[table].loc[index, ["tap_dependency_table", "id_characteristic_table"]] = True, key


def every_element(seed):
    """A 110 kV mesh between two slacks, above a 20 kV ring that two transformers feed, and a 10 kV feeder."""
    random = np.random.default_rng(seed)
    net = copy.deepcopy(_EMPTY)
    high, medium, low = (pp.create_buses(net, count, kv) for count, kv in ((5, 110.0), (4, 20.0), (2, 10.0)))
    pp.create_ext_grid(net, high[0], 1.02, va_degree=random.uniform(-1, 1))
    if seed % 2:
        pp.create_gen(net, high[4], 5.0, 1.015, slack=True)
    else:
        pp.create_ext_grid(net, high[4], 1.01)
    for one, other in ((0, 1), (1, 2), (3, 2), (3, 4), (0, 2), tuple(random.choice(5, 2, replace=False))):
        pp.create_line(net, high[one], high[other], random.uniform(5, 30), OVERHEAD)
    skew = {"rtf_pu": 0.05, "xtf_pu": 0.22} if seed % 3 == 0 else {}
    pp.create_impedance(
        net, *high[random.permutation([1, 3])], 0.04, 0.2, 100, bf_pu=0.01, gt_pu=1e-4, **skew
    )
    pp.create_xward(net, high[3], 6.0, 1.0, 2.0, -1.0, random.uniform(0, 5), 40.0, random.uniform(1.0, 1.03))
    pp.create_gen(net, high[2], random.uniform(5, 40), random.uniform(1.0, 1.03), min_q_mvar=-8, max_q_mvar=8)
    pp.create_gen(net, low[1], 2.0, 1.0, min_q_mvar=-2, max_q_mvar=2, scaling=0.8)
    pp.set_user_pf_options(net, enforce_q_lims=seed % 4 < 2)

    pp.create_transformer(net, high[1], medium[0], "25 MVA 110/20 kV", tap_pos=int(random.integers(-2, 3)))
    pp.create_transformer3w(
        net, high[3], medium[3], low[0], THREE_WINDING, tap_pos=int(random.integers(-2, 3))
    )
    net.trafo3w[["shift_mv_degree", "shift_lv_degree", "tap_step_degree"]] = 150.0, 30.0, float(seed % 5 == 0)
    net.trafo3w[["tap_side", "tap_at_star_point"]] = ("hv", "mv", "lv")[seed % 3], seed % 4 == 1
    net.trafo3w["loss_side"] = random.choice(["hv", "mv", "lv"])
    if seed % 2 == 0:
        add_characteristic(net, "trafo", 0, random)
    if seed % 3 == 1:
        add_characteristic(net, "trafo3w", 0, random)
    pp.create_lines(net, medium[[0, 1, 2, 0]], medium[[1, 2, 3, 2]], random.uniform(2, 6, 4), THIN)
    pp.create_line(net, low[0], low[1], 2.0, THIN)
    for bus in (*high[1:4], *medium, *low):
        p_mw = random.uniform(0.5, 3) * (8 if bus in high else 1)
        pp.create_load(net, bus, p_mw, 0.3 * p_mw, const_z_p_percent=40.0 * (bus == medium[1]))
    return net
