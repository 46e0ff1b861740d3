"""The benchmark studies. Prices on the pandapower and SimBench nets are assumed."""

import functools
import runpy
import sys
from dataclasses import dataclass
from pathlib import Path

import pandapower.networks as pn
import pandas as pd
from adoption import adopt
from busbars import fed_at_busbars
from grid182 import grid182
from pandapower.toolbox import drop_buses
from region import region
from thesis import robust_sask138_day, sask138_day, with_chance_constraints
from uptake import uptake

import pp_expansion as ppe

NETWORKS = Path(__file__).parents[1] / "networks"
WIRES = ["line", "substation"]
STAGES = {"years": [2027, 2032, 2037], "end_year": 2042, "discount_rate": 0.05, "loss_price_per_mwh": 80}
LOAD_LEVELS = pd.DataFrame(
    {"hours": [300, 4400, 3760, 300], "load": [1.0, 0.6, 0.35, 0.3], "sgen": [0.0, 0.3, 0.05, 1.0]},
    ["peak load", "day", "night", "peak generation"],
)
"""Assumed, and those that `pp-expansion init` writes."""
MV_CABLE, LV_CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV", "NAYY 4x240SE 0.6/1kV"


@dataclass(frozen=True)
class Study:
    make: object
    candidates: list | None = None
    best_known: float | None = None
    """The cheapest plan that any run has found, confirmed with runpp."""
    gap: float = 1e-3
    time_limit_s: float = 60
    published: float | None = None


def folder(name):
    return functools.partial(ppe.read_study, NETWORKS / name)


def public_net(name):
    if name.startswith("1-"):
        import simbench

        return simbench.get_simbench_net(name)
    return getattr(pn, name)()


def oberrhein(load_growth=0.04, vm_pu=None, oltc=False, years=STAGES["years"]):
    net = pn.mv_oberrhein()
    if vm_pu:
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = vm_pu
    net.trafo["oltc"] = oltc
    ppe.create_candidate_line_upgrades(net, net.line.index, MV_CABLE, net.line.length_km * 120e3)
    ppe.create_candidate_line_upgrades(net, net.line.index, MV_CABLE, net.line.length_km * 130e3, mode="add")
    buses = (net.trafo.hv_bus, net.trafo.lv_bus)
    ppe.create_candidate_trafos(net, *buses, "40 MVA 110/20 kV", 1.2e6, replaces=net.trafo.index)
    ppe.create_candidate_trafos(net, *buses, "25 MVA 110/20 kV", 1e6)
    return net, ppe.Horizon(**STAGES | {"years": years}, load_growth=load_growth)


def upgrades_everywhere(net):
    """One or two 240 mm² circuits in place of every line, and a twin for every transformer."""
    low = net.bus.vn_kv[net.line.from_bus].to_numpy() < 1
    for lines, std_type, price in ((net.line[low], LV_CABLE, 80e3), (net.line[~low], MV_CABLE, 120e3)):
        for parallel, factor in ((1, 1.0), (2, 1.6)) if len(lines) else ():
            cost = lines.length_km * price * factor
            ppe.create_candidate_line_upgrades(net, lines.index, std_type, cost, parallel=parallel)
    trafos = net.trafo
    cost = trafos.sn_mva.map(lambda sn_mva: 1e6 if sn_mva > 5 else 1e4)
    ppe.create_candidate_trafos(net, trafos.hv_bus, trafos.lv_bus, trafos.std_type, cost)
    ppe.create_candidate_trafos(net, trafos.hv_bus, trafos.lv_bus, trafos.std_type, 1.8 * cost, parallel=2)


def simbench_rural():
    net = public_net("1-MV-rural--2-sw")
    upgrades_everywhere(net)
    return net, ppe.Horizon([2027], 2032, 0.05, scenarios=ppe.simbench_scenarios(net, ["hL", "lW"]))


def simbench_mvlv(buses=None):
    """The 5,479-bus grid, or about `buses` of it: whole LV grids are left out, from the last."""
    net = public_net("1-MVLV-rural-all-0-sw")
    if buses:
        low = net.bus[net.bus.vn_kv < 1]
        kept = low.groupby("subnet", sort=False).size().cumsum() <= buses - (len(net.bus) - len(low))
        drop_buses(net, low.index[~low.subnet.map(kept)])
    upgrades_everywhere(net)
    return net, mvlv_horizon(net)


def mvlv_horizon(net):
    scenarios = ppe.simbench_scenarios(net, hours={"hL": 2000}, source_vm_pu=1.025)
    return ppe.Horizon(**STAGES, load_growth=0.04, sgen_growth=0.02, scenarios=scenarios)


def generated_region(copies):
    """So many copies of the 5,479-bus grid under one infeed."""
    net = region(public_net("1-MVLV-rural-all-0-sw"), copies)
    horizon = mvlv_horizon(net)
    ppe.generate_candidates(net, horizon)
    return net, horizon


def generated(name, scenarios=None):
    net, horizon = public_net(name), ppe.Horizon(**STAGES, load_growth=0.04, scenarios=scenarios)
    ppe.generate_candidates(net, horizon)
    return net, horizon


def secured(name):
    """The loads that can be backed up are marked, and the normal limits hold after an outage."""
    net, horizon = public_net(name), ppe.Horizon(**STAGES, load_growth=0.02, rules=ppe.Rules(n_minus_1=True))
    net.load["needs_backup"] = ppe.can_be_backed_up(net, horizon)
    ppe.generate_candidates(net, horizon)
    return net, horizon


def adopting(name):
    net = public_net(name)
    horizon = adopt(net)
    ppe.generate_candidates(net, horizon)
    return net, horizon


def busbars(name, *options, n_minus_1=False):
    return fed_at_busbars(
        public_net(name), *options, as_one_busbar=name.startswith("1-MV"), n_minus_1=n_minus_1
    )


def case33bw():
    net = pn.case33bw()
    net.line["switchable"] = True
    return net, ppe.Horizon([2027], 2028, 0.0, loss_price_per_mwh=80)


_TABARES = folder("tabares24")
STUDIES = {
    "tabares24": Study(_TABARES, WIRES, 83_133_085, published=83_970_981),
    "tabares24+capacitor": Study(
        _TABARES, [*WIRES, "capacitor"], 82_894_209, published=82_903_537, gap=0.01, time_limit_s=300
    ),
    "tabares24+regulator": Study(
        _TABARES, [*WIRES, "regulator"], 83_089_004, published=83_153_545, gap=0.01, time_limit_s=300
    ),
    "tabares24+both": Study(
        _TABARES,
        [*WIRES, "capacitor", "regulator"],
        82_874_167,
        published=82_897_393,
        gap=0.01,
        time_limit_s=300,
    ),
    "tabares24+dg": Study(
        _TABARES, [*WIRES, "dg"], 67_307_511, published=67_948_944, gap=0.01, time_limit_s=300
    ),
    "tabares24+all": Study(_TABARES, None, 67_020_824, published=67_233_023, gap=0.01, time_limit_s=300),
    "homeortiz24": Study(folder("homeortiz24"), WIRES, 114_836_958, published=114_685_000, time_limit_s=120),
    "homeortiz24+wind": Study(
        folder("homeortiz24"), None, 110_064_386, published=109_930_000, time_limit_s=120
    ),
    "sask24": Study(folder("sask24"), None, 34_989_593),
    "sask138": Study(folder("sask138"), None, 34_262_676),
    "sask24_day": Study(folder("sask24_day"), None, 74_583_262, gap=0.02, time_limit_s=300),
    "sask138:risk": Study(
        functools.partial(with_chance_constraints, "sask138"), None, 35_303_736, gap=0.02, time_limit_s=120
    ),
    "sask138_day": Study(sask138_day, gap=0.02, time_limit_s=300),
    "sask138_day:robust": Study(robust_sask138_day, None, 85_731_867, gap=0.02, time_limit_s=300),
    "grid182": Study(grid182, None, 73_605_293, gap=0.02, time_limit_s=120),
    "case33bw": Study(case33bw),
    "oberrhein": Study(oberrhein, None, 12_119_501, gap=0.01, time_limit_s=120),
    **{
        f"oberrhein:{name}": Study(functools.partial(oberrhein, *options), gap=0.02, time_limit_s=120)
        for name, options in (
            ("slow", [0.02]),
            ("band", [0.03, (0.97, 1.05)]),
            ("oltc", [0.03, (0.95, 1.05), True]),
        )
    },
    "oberrhein:yearly": Study(
        functools.partial(oberrhein, years=list(range(2027, 2042))), gap=0.01, time_limit_s=120
    ),
    "simbench_rural": Study(simbench_rural),
    "simbench_mvlv": Study(simbench_mvlv, None, 4_145_316, time_limit_s=120),
    **{
        f"mvlv_{buses}": Study(functools.partial(simbench_mvlv, buses), time_limit_s=20)
        for buses in (500, 5000)
    },
    "region_5k": Study(functools.partial(generated_region, 1), None, 2_738_919, gap=0.01, time_limit_s=60),
    "region_50k": Study(functools.partial(generated_region, 9), gap=0.01, time_limit_s=300),
    **{
        f"generated:{name}": Study(functools.partial(generated, name), gap=0.01)
        for name in (
            "mv_oberrhein",
            "create_cigre_network_mv",
            "lv_schutterwald",
            "1-MV-rural--2-sw",
            "1-MV-semiurb--2-sw",
            "1-LV-rural1--2-sw",
        )
    },
    **{
        f"levels:{name}": Study(functools.partial(generated, name, LOAD_LEVELS), gap=0.01)
        for name in ("mv_oberrhein", "1-MV-rural--2-sw", "1-MV-semiurb--2-sw")
    },
    **{
        f"busbars:{name}": Study(functools.partial(busbars, *options), None, best_known, gap)
        for name, options, best_known, gap in (
            ("oberrhein", ["mv_oberrhein", 0.04, 0.95], 93_359, 0.02),
            ("oberrhein_losses", ["mv_oberrhein", 0.04, 0.95, 20], 2_490_015, 0.02),
            ("comm", ["1-MV-comm--2-sw", 0.05, 0.96], 84_883, 0.02),
            ("semiurb", ["1-MV-semiurb--2-sw", 0.06, 0.97], 714_760, 0.02),
            ("rural", ["1-MV-rural--2-sw", 0.05, 0.95], 354_692, 0.02),
            ("town", ["lv_schutterwald", 0.07, 0.92], 7_924, 0.05),
        )
    },
    "uptake": Study(uptake, None, 1_060_433),
    "uptake_n1": Study(functools.partial(uptake, n_minus_1=True), None, 2_566_513),
    "rural_n1": Study(
        functools.partial(busbars, "1-MV-rural--2-sw", 0.02, 0.95, n_minus_1=True), None, 2_020_631
    ),
    **{
        f"n_minus_1:{name}": Study(functools.partial(secured, name), None, best_known, 0.05, 120)
        for name, best_known in (
            ("mv_oberrhein", 7_933_925),
            ("1-MV-urban--2-sw", 3_149_285),
            ("1-MV-semiurb--2-sw", 5_023_436),
        )
    },
    **{
        f"adoption:{name}": Study(functools.partial(adopting, name), gap=0.01)
        for name in (
            "lv_schutterwald",
            "create_kerber_dorfnetz",
            "create_kerber_vorstadtnetz_kabel_1",
            "kb_extrem_landnetz_kabel",
            "1-LV-rural2--0-sw",
            "1-LV-rural3--0-sw",
            "1-LV-semiurb4--0-sw",
            "1-LV-semiurb5--0-sw",
        )
    },
}


def find_study(name):
    """Return one of STUDIES, a study folder, or what `file.py:function` or `file.py:function:argument` makes."""
    if name in STUDIES:
        return STUDIES[name]
    if Path(name).is_dir():
        return Study(functools.partial(ppe.read_study, name))
    stem, _, call = name.partition(".py:")
    if not call or not Path(f"{stem}.py").is_file():
        raise ValueError(f'"{name}" is no benchmark study, no study folder and no file.py:function.')
    return Study(functools.partial(call_in_file, Path(f"{stem}.py"), *call.split(":")))


def call_in_file(path, function, *arguments):
    """The function returns a net and a horizon. Its file may import those beside it."""
    sys.path.insert(0, str(path.parent))
    return runpy.run_path(str(path))[function](*arguments)
