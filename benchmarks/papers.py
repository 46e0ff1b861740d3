"""The papers' comparisons, each by one command. None of the costs but those of "static" are comparable with theirs.

python benchmarks/papers.py static       # Tabares, Tables IV and IX: static against multistage planning
python benchmarks/papers.py thesis24     # the thesis's cases 1 to 5, on 24 buses
python benchmarks/papers.py thesis138    # the same on 138 buses
python benchmarks/papers.py de_lima      # de Lima's cases I to VII

The thesis's 138 buses with risk, and the 182 buses, are studies of benchmarks/run.py.
"""

import argparse
import copy
import dataclasses
from pathlib import Path

import pandas as pd
from thesis import robust, sask138_day

import pp_expansion as ppe

NETWORKS = Path(__file__).parents[1] / "networks"
WIRES = ["line", "substation"]
TABARES = {
    "lines and substations": ([], 83_970_981, 140_676_180),
    "+ capacitors": (["capacitor"], 82_903_537, 139_004_960),
    "+ regulators": (["regulator"], 83_153_545, 140_684_930),
    "+ DG": (["dg"], 67_948_944, 123_302_650),
    "+ capacitors, regulators": (["capacitor", "regulator"], 82_897_393, 139_058_140),
    "+ all three": (["capacitor", "regulator", "dg"], 67_233_023, 122_728_060),
}
"""The further kinds, and the published multistage and static costs."""
CAPABILITY = {
    "wind": "0 -0.8; 1.6 -0.8; 2 -0.6; 2 0.4; 1.6 0.66; 0 0.7",
    "dispatchable": "0 -0.16; 0.38 -0.1; 0.4 0; 0.36 0.17; 0.2 0.26; 0 0.3",
}
"""Assumed, in the shapes of a doubly fed and of a synchronous generator. The paper does not print its own."""
BATTERY_COST, YEARLY_FALL, YEARS_WAITED = 343_000, 0.08, (0, 6, 12, 24)
"""The paper's price and its fall. Its lowest price is that after 12 years."""
CO2_SHARES = (0.95, 0.9, 0.85, 0.8)
"""Assumed: the caps, as shares of the CO2 of case IV's worst year."""
TECHNOLOGIES = ["dispatchable", "wind", "pv"]
GAS_TURBINES = 2
"""As many as the paper's plans build."""
RENEWABLES_LIFE_YEARS = 20
"""Assumed."""
CHARGER_SITES = ((4, 10, 13, 14, 15), (3, 6, 8, 12, 19), (5, 9, 11, 16, 18))


def static(options):
    net, horizon = ppe.read_study(NETWORKS / "tabares24")
    meanings = {"multistage": False, "static=True": True, 'static="last_demand"': "last_demand"}
    studies = {name: (net, dataclasses.replace(horizon, static=value)) for name, value in meanings.items()}
    rows = {}
    for name, (kinds, multistage, published) in TABARES.items():
        costs = ppe.plan_many(studies, candidates=WIRES + kinds, **options).summary.cost
        rows[name] = {"published": multistage, **costs, "published static": published}
    print(pd.DataFrame(rows).T.to_string(float_format="{:,.0f}".format))


def thesis_cases(net, horizon, options):
    print(ppe.compare_resources(net, horizon, uncertain=robust(horizon), **options))


def de_lima_study():
    """all_assets24 in the paper's two stages, with its kinds of asset and with capability curves."""
    net, horizon = ppe.read_study(NETWORKS / "all_assets24")
    net.candidate_dg["capability"] = net.candidate_dg.technology.map(CAPABILITY)
    for kind in ("capacitor", "regulator", "demand_response"):
        del net[f"candidate_{kind}"]
    return net, dataclasses.replace(horizon, years=horizon.years[:2], end_year=horizon.years[2])


def with_only(net, technologies, storage):
    net = copy.deepcopy(net)
    net.candidate_dg["in_service"] = net.candidate_dg.technology.isin(technologies)
    net.candidate_storage["in_service"] = storage
    return net


def charger_sites(net, horizon, buses):
    net.candidate_evcs["bus"] = net.candidate_evcs.bus.map(dict(zip(CHARGER_SITES[0], buses, strict=True)))


def de_lima(options):
    net, horizon = de_lima_study()
    nets = {
        "I, no generators": with_only(net, [], False),
        "II, gas turbines": with_only(net, TECHNOLOGIES[:1], False),
        "III, also wind and PV": with_only(net, TECHNOLOGIES, False),
        "IV, also storage": net,
    }
    cases = ppe.plan_many({name: (case_net, horizon) for name, case_net in nets.items()}, **options)
    print(cases, flush=True)

    prices = [round(BATTERY_COST * (1 - YEARLY_FALL) ** years) for years in YEARS_WAITED]
    storage = ppe.sweep(net, horizon, "candidate_storage.cost", prices, **options)
    print(
        "\nV",
        storage,
        "\nBatteries built:",
        storage.investments.filter(like="storage", axis=0)[prices].sum().to_dict(),
    )
    caps = [round(share * cases.summary.co2_t_per_year.iloc[-1]) for share in CO2_SHARES]
    print("\nVI", ppe.sweep(net, horizon, "co2_cap_t", caps, **options), flush=True)
    print("\nVII", ppe.sweep(net, horizon, charger_sites, CHARGER_SITES, **options))


def de_lima_savings(options):
    """What generators save, as our assumed data gives way step by step to data under which they pay."""
    net, horizon = de_lima_study()
    nets = {"no generators": with_only(net, [], False), "as assumed": with_only(net, TECHNOLOGIES, False)}

    net = with_only(net, TECHNOLOGIES, False)
    is_gas = net.candidate_dg.technology == "dispatchable"
    published = ppe.read_study(NETWORKS / "tabares24")[0].candidate_dg.iloc[0]
    for column in ("p_mw", "cost", "cost_per_mwh", "min_q_mvar", "max_q_mvar", "sn_mva", "capability"):
        net.candidate_dg.loc[is_gas, column] = published[column]
    horizon = dataclasses.replace(horizon, max_sites={"dispatchable": GAS_TURBINES})
    nets["the gas turbines of tabares24"] = copy.deepcopy(net)

    net.candidate_dg.loc[~is_gas, "lifetime_years"] = RENEWABLES_LIFE_YEARS
    nets["and a credit for the life left in wind and PV"] = copy.deepcopy(net)
    net.candidate_dg.loc[~is_gas, "cost"] /= 2
    nets["and those at half the price"] = copy.deepcopy(net)
    net.candidate_dg.loc[~is_gas, "max_units"] = 2
    nets["and twice as many of them"] = net

    summary = ppe.plan_many({name: (case, horizon) for name, case in nets.items()}, **options).summary
    print("| generators | cost | proven gap | saving | less CO2 |\n|---|---|---|---|---|")
    for name, row in summary.iterrows():
        saving = 1 - row.cost / summary.cost.iloc[0]
        less_co2 = 1 - row.co2_t_per_year / summary.co2_t_per_year.iloc[0]
        gap = "-" if pd.isna(row.gap) else f"{row.gap:.1%}"
        print(f"| {name} | {row.cost:,.0f} | {gap} | {saving:.1%} | {less_co2:.0%} |")


COMPARISONS = {
    "static": (static, 0.01, 20),
    "thesis24": (lambda options: thesis_cases(*ppe.read_study(NETWORKS / "sask24_day"), options), 0.01, 60),
    "thesis138": (lambda options: thesis_cases(*sask138_day(), options), 0.01, 300),
    "de_lima": (de_lima, 0.001, 25),
    "de_lima_savings": (de_lima_savings, 0.01, 20),
}
"""Each with its gap, and its time limit per plan."""


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=COMPARISONS)
    parser.add_argument("--time-limit", type=float, help="per plan, instead of the comparison's own")
    arguments = parser.parse_args()
    for name in arguments.names:
        compare, gap, seconds = COMPARISONS[name]
        compare({"gap": gap, "time_limit_s": arguments.time_limit or seconds, "progress": False})


if __name__ == "__main__":
    main()
