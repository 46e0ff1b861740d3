"""Plans public nets as they come: generated candidates, 2 % of growth over ten years, and 60 s.

    python benchmarks/public_nets.py [--meshed] [--seconds S] [NAME ...]

Without names it runs every distribution net of pandapower.networks, and one net of each SimBench class. It ends
with those that got no valid plan, and why.
"""

import argparse
import logging
import time
import warnings

import pandapower.networks as pn
import simbench

import pp_expansion as ppe

PANDAPOWER = (
    "example_simple",
    "example_multivoltage",
    "panda_four_load_branch",
    "four_loads_with_branches_out",
    "simple_four_bus_system",
    "simple_mv_open_ring_net",
    "case33bw",
    "create_cigre_network_mv",
    "create_cigre_network_mv:pv_wind",
    "create_cigre_network_mv:all",
    "create_cigre_network_lv",
    "mv_oberrhein",
    "mv_oberrhein:generation",
    "lv_schutterwald",
    "ieee_european_lv_asymmetric",
    *(name for name in dir(pn) if name.startswith(("create_kerber_", "kb_extrem_"))),
    *(
        f"create_synthetic_voltage_control_lv_network:{kind}"
        for kind in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1")
    ),
    "create_dickert_lv_network",
)
SIMBENCH = (
    *(f"1-LV-{kind}--0-sw" for kind in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")),
    *(f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm")),
    *(
        f"1-HV-{kind}--{year}-{form}"
        for kind in ("mixed", "urban")
        for year in "012"
        for form in ("sw", "no_sw")
    ),
    "1-MVLV-rural-1.108-0-sw",
    "1-HVMV-urban-2.203-0-sw",
)


def load(name):
    if name.startswith("1-"):
        return simbench.get_simbench_net(name)
    function, *arguments = name.split(":")
    return getattr(pn, function)(*arguments)


def run(name, meshed, seconds):
    """Return the result or the error. A net that needs something built, or fails, gets a row of the table."""
    net = load(name)
    rules = ppe.Rules(meshed=meshed, three_phase=not net.asymmetric_load.empty)
    horizon = ppe.Horizon([2030], 2040, 0.05, 0.02, rules=rules)
    started = time.perf_counter()
    try:
        ppe.generate_candidates(net, horizon)
        result = ppe.plan(
            net, horizon, time_limit_s=seconds - (time.perf_counter() - started), progress=False
        )
    except ppe.ExpansionError as error:
        took = time.perf_counter() - started
        print(f"| {name} | {len(net.bus)} | {type(error).__name__} | | | {took:.1f} |", flush=True)
        return error
    if result.cost:
        took = time.perf_counter() - started
        first = result.history.dropna(subset="cost").seconds.min()
        gap = "" if result.gap is None else f"{result.gap:.1%}"
        print(
            f"| {name} | {len(net.bus)} | {result.cost:,.0f} | {gap} | {first:.1f} | {took:.1f} |", flush=True
        )
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[*PANDAPOWER, *SIMBENCH])
    parser.add_argument("--meshed", action="store_true")
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print("| net | buses | cost | gap | first plan [s] | all [s] |\n|---|---|---|---|---|---|")
    answers = {name: run(name, options.meshed, options.seconds) for name in options.names}
    failed = {name: answer for name, answer in answers.items() if isinstance(answer, ppe.ExpansionError)}
    costs = [answer.cost for name, answer in answers.items() if name not in failed]
    print(
        f"\n{len(costs)} of {len(answers)} got a valid plan, and {costs.count(0)} of those need nothing built."
    )
    for name, cause in failed.items():
        print(f"\n{name}: {cause}")


if __name__ == "__main__":
    main()
