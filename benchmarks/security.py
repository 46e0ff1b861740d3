"""mv_oberrhein over three stages with 4 % growth, with and without N-1: cost, time and reliability.

    python benchmarks/security.py [--seconds 100]

The loads on today's rings are marked. Every line may get a parallel cable, and each station a second or a
larger transformer, at indicative prices. Run this on an idle machine.
"""

from __future__ import annotations

import argparse

import pandapower as pp
import pandapower.networks as pn

import pp_expansion as ppe

CABLE, CABLE_COST_PER_KM = "NA2XS2Y 1x240 RM/25 12/20 kV", 100_000
TRANSFORMER_COSTS = {"40 MVA 110/20 kV": 1_200_000, "63 MVA 110/20 kV": 1_600_000}


def make_study() -> tuple[pp.pandapowerNet, ppe.Horizon]:
    net = pn.mv_oberrhein()
    horizon = ppe.Horizon([2027, 2032, 2037], 2042, 0.05, load_growth=0.04, loss_price_per_mwh=80)
    net.load["needs_backup"] = ppe.can_be_backed_up(net, horizon)
    costs = net.line.length_km * CABLE_COST_PER_KM
    ppe.create_candidate_line_upgrades(net, net.line.index, CABLE, costs, mode="add")
    for std_type, cost in TRANSFORMER_COSTS.items():
        for replaces in (None, net.trafo.index):
            ppe.create_candidate_trafos(net, net.trafo.hv_bus, net.trafo.lv_bus, std_type, cost, replaces)
    return net, horizon


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=100, help="time limit of the N-1 plan")
    seconds = parser.parse_args().seconds
    net, horizon = make_study()
    limits = ppe.NMinus1(max_loading_percent=120)
    print(f"{net.load.needs_backup.sum()} of {len(net.load)} loads are marked.")

    normal = ppe.plan(net, horizon, time_limit_s=seconds / 4, progress=False)
    secure = ppe.plan(net, horizon, n_minus_1=limits, time_limit_s=seconds, progress=False)
    for name, result, emergency in (("Normal operation", normal, limits), ("N-1", secure, None)):
        print(f"\n{name}: cost {result.cost:,.0f}, {len(result.investments)} built, {result.seconds:.0f} s")
        print(ppe.reliability(result, emergency=emergency).round(3).to_string(index=False))
    table = secure.restorations
    steps = table.groupby(["year", "outage_element", "outage_index"]).size() - 1
    loading = table[["max_line_loading_percent", "max_trafo_loading_percent"]].max().max()
    print(f"\n{len(steps)} outages, {(steps <= 1).sum()} with one step or none, at most {steps.max()}.")
    print(f"Highest loading {loading:.1f} %, lowest voltage {table.min_vm_pu.min():.3f} pu.")


if __name__ == "__main__":
    main()
