"""Seeded nets with closed loops and every kind of element."""

import copy
import itertools
import math

import numpy as np
import pandapower as pp
import pandas as pd
from grids import THICK, THIN, empty_net, holds
from pandapower import control
from pandapower.control.controller.DERController import QModelQVCurve

import pp_expansion as ppe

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
    net = empty_net()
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


def q_of_u(net, sgens, **options):
    curve = {"vm_points_pu": [0.93, 0.97, 1.01, 1.06], "q_points_pu": [0.33, 0, 0, -0.33]}
    return control.DERController(net, sgens, q_model=QModelQVCurve(curve), **options)


def small_mesh(seed):
    """Two transformers with a coupler, a ring on the first and a spur on the second, and three candidates.

    Switch 0 is the coupler, 1 a tie to the spur, 2 the spur's own switch, and 3, if it is there, opens the ring.
    """
    random = np.random.default_rng(seed)
    net = empty_net()
    high, low = pp.create_buses(net, 2, 110.0), pp.create_bus(net, 10.0)
    one, other, near, far, spur = pp.create_buses(net, 5, 20.0, min_vm_pu=0.95, max_vm_pu=1.06)
    pp.create_ext_grid(net, high[0], 1.02)
    pp.create_lines(
        net, [one, one, near, other, far], [near, far, far, spur, spur], random.uniform(1, 7, 5), THIN
    )
    pp.create_line(net, *high, 15.0, OVERHEAD)
    pp.create_transformer(net, high[0], one, "25 MVA 110/20 kV")
    for name, scale in (("small", 0.3), ("large", 0.6)):
        data = net.std_types["trafo3w"][THREE_WINDING] | {"shift_mv_degree": 150}
        sizes = {f"sn_{side}_mva": scale * data[f"sn_{side}_mva"] for side in ("hv", "mv", "lv")}
        pp.create_std_type(net, data | sizes, name, "trafo3w")
    pp.create_transformer3w(net, high[1], other, low, "small")
    pp.create_switch(net, one, other, "b", closed=False, switchable=True)
    pp.create_switches(net, [far, other], [4, 3], "l", closed=[False, True])
    if random.random() < 0.6:
        pp.create_switch(net, near, 2, "l")
    p_mw = random.uniform([4, 1, 3, 1, 0.5, 2], [16, 8, 10, 5, 3, 10])
    pp.create_loads(net, [one, other, near, far, spur, low], p_mw, 0.2 * p_mw)

    if random.random() < 0.4:
        pp.create_gen(net, high[1], 0.0, 1.018, slack=True)
    if random.random() < 0.4:
        pp.create_gen(net, far, 1.5, 0.99, min_q_mvar=-2, max_q_mvar=2)
        pp.set_user_pf_options(net, enforce_q_lims=random.random() < 0.5)
    if random.random() < 0.3:
        pp.create_xward(net, high[1], 3.0, 1.0, 1.0, 0.0, 2.0, 60.0, 1.01)
    if random.random() < 0.3:
        pp.create_impedance(net, *high, 0.05, 0.3, 100, rtf_pu=0.05 * random.choice([1, 1.2]))
    if random.random() < 0.3:
        add_characteristic(net, "trafo", 0, random)
    if random.random() < 0.4:
        control.DiscreteTapControl(net, 0, 1.005, 1.03)
    if random.random() < 0.3:
        q_of_u(net, pp.create_sgen(net, spur, 2.0, sn_mva=3.0), max_q_error=1e-9)

    prices = random.uniform(0.3, 1.5, 3) * 2e4
    ppe.create_candidate_line_upgrades(net, [0, 1], THICK, prices[:2])
    ppe.create_candidate_trafo3w(net, 0, "large", prices[2])
    rules = ppe.Rules(meshed=random.random() < 0.5)
    return net, ppe.Horizon([2030], 2031, 0.0, loss_price_per_mwh=random.choice([0, 10]), rules=rules)


def enumerate_small_mesh(net, horizon):
    """The least cost of any investments and switch states that hold in runpp; inf if none does."""
    prices, best = [*net.candidate_line.cost, *net.candidate_trafo3w.cost], math.inf
    rings = [True] if 3 not in net.switch.index else [False, True] if horizon.rules.meshed else [False]
    for built in sorted(itertools.product((0, 1), repeat=3), key=lambda built: np.dot(built, prices)):
        for coupled, tied, ring in itertools.product((False, True), (False, True), rings):
            if np.dot(built, prices) >= best:
                return best
            trial_net = copy.deepcopy(net)
            trial_net.switch["closed"] = [coupled, tied, not tied, ring][: len(trial_net.switch)]
            for line in np.flatnonzero(built[:2]):
                pp.change_std_type(trial_net, line, THICK)
            if built[2]:
                pp.change_std_type(trial_net, 0, "large", "trafo3w")
            if (
                holds(trial_net, run_control=True, max_iter=100)
                and trial_net.res_trafo3w.loading_percent.max() <= 100
            ):
                lost = sum(
                    trial_net[f"res_{table}"].pl_mw.sum()
                    for table in ("line", "trafo", "trafo3w", "impedance")
                )
                lost += (
                    trial_net.res_xward.p_mw
                    - trial_net.xward.ps_mw
                    - trial_net.xward.pz_mw * trial_net.res_xward.vm_pu**2
                ).sum()
                best = min(best, np.dot(built, prices) + 8760 * horizon.loss_price_per_mwh * lost)
    return best
