"""One tiny study, and every feature that can be added to it."""

from dataclasses import dataclass, field

import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
from grids import empty_net, made_once
from outages import switch_both_ends
from pandapower.control import DiscreteTapControl

import pp_expansion as ppe

THIN, THICK, STATION = "NAYY 4x50 SE", "NAYY 4x150 SE", "0.25 MVA 20/0.4 kV"
YEAR, LATER = 2030, 2032


@made_once
def lv_ring():
    """Two transformers feed a ring of three loads from bus 1. Wherever it is open, a cable is overloaded."""
    net = empty_net()
    pp.create_buses(net, 5, [20.0, 0.4, 0.4, 0.4, 0.4])
    faults = {
        "s_sc_max_mva": 100,
        "s_sc_min_mva": 80,
        "rx_max": 0.1,
        "rx_min": 0.1,
        "x0x_max": 1,
        "r0x0_max": 0.1,
    }
    pp.create_ext_grid(net, 0, **faults)
    zero = {"vk0_percent": 6, "vkr0_percent": 1.4, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    for _ in range(2):
        pp.create_transformer(net, 0, 1, STATION)
    net.trafo = net.trafo.assign(**zero, vector_group="Dyn")
    pp.create_lines(net, [1, 2, 3, 4], [2, 3, 4, 1], [0.09, 0.04, 0.05, 0.11], THIN)
    net.line = net.line.assign(r0_ohm_per_km=2.5, x0_ohm_per_km=0.3, c0_nf_per_km=100.0, endtemp_degree=80.0)
    switch_both_ends(net, [2])
    pp.create_loads(net, [2, 3, 4], [0.05, 0.052, 0.049], 0.004, needs_backup=True)
    pp.create_sgen(net, 3, 0.04, sn_mva=0.045, k=1.2)
    ppe.create_candidate_line_upgrades(net, [0, 3], THICK, [9000, 11000])
    ppe.create_candidate_line(net, 1, 3, 0.1, THICK, 21_000)
    return net


@dataclass
class Study:
    net: pp.pandapowerNet = field(default_factory=lv_ring)
    horizon: dict = field(
        default_factory=lambda: {"years": [YEAR], "end_year": YEAR + 1, "discount_rate": 0.05}
    )
    scenarios: dict = field(default_factory=lambda: {"hours": [100, 900], "load": [1, 0.3], "sgen": [0, 1]})
    rules: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    forbidden: tuple | None = None
    """The kind and index of a candidate that the constraints rule out."""

    def whole_horizon(self):
        scenarios = pd.DataFrame(self.scenarios)
        return ppe.Horizon(**self.horizon, scenarios=scenarios, rules=ppe.Rules(**self.rules))

    def secure(self, **limits):
        self.rules["n_minus_1"] = self.rules.get("n_minus_1", {}) | {"max_steps": 6} | limits


FEATURES = {}
COVERED = set()
"""The arguments, rules and kinds of asset that some feature uses."""


def feature(*covers):
    def register(add):
        FEATURES[add.__name__] = add
        COVERED.update(covers)
        return add

    return register


@feature("years", "load_growth", "sgen_growth")
def stages(study):
    study.horizon |= {"years": [YEAR, LATER], "end_year": LATER + 1, "load_growth": 0.02, "sgen_growth": 0.02}


@feature("energy_price_per_mwh", "loss_price_per_mwh", "switching_cost", "substation_cost_per_mva2h")
def prices(study):
    study.horizon |= {"energy_price_per_mwh": 40, "loss_price_per_mwh": 300, "switching_cost": 200}
    study.horizon["substation_cost_per_mva2h"] = 5


@feature("co2_price_per_t", "co2_cap_t", "grid_co2_t_per_mwh")
def co2(study):
    study.horizon |= {"co2_price_per_t": 80, "co2_cap_t": 20, "grid_co2_t_per_mwh": 0.4}


@feature("budget", "budget_carries_over", "max_sites")
def budget(study):
    study.horizon |= {"budget": 20_200, "budget_carries_over": True, "max_sites": {"dg": 1}}


@feature("reconfigure")
def no_switching(study):
    study.options["reconfigure"] = False


@feature("series")
def series(study):
    steps = pd.DataFrame({"load": 0.5, "sgen": 0.0}, pd.date_range("2025-01-01", periods=24, freq="h"))
    steps.iloc[18, 0] = 1.06
    study.options["series"] = steps


@feature("constraints")
def constraints_on_building(study):
    def not_the_first(model):
        model.forbidden = pyo.Constraint(expr=model.built["line", 0, study.horizon["years"][-1]] == 0)

    study.options["constraints"], study.forbidden = not_the_first, ("line", 0)


@feature("constraints")
def constraints_with_variables(study):
    def not_the_first(model):
        model.spare = pyo.Var(bounds=(1, 2))
        model.forbidden = pyo.Constraint(
            expr=model.built["line", 0, study.horizon["years"][-1]] + model.spare <= 1
        )

    study.options["constraints"], study.forbidden = not_the_first, ("line", 0)


def _method(name):
    def use(study):
        study.options["method"] = name

    use.__name__ = name
    return feature("method")(use)


METHODS = [_method(name).__name__ for name in ("milp", "tabu", "vnd", "benders")]


@feature("meshed")
def closed_ring(study):
    study.rules["meshed"], study.net.switch["closed"] = True, True


@feature("three_phase", "max_unbalance_percent")
def phases(study):
    pp.create_asymmetric_load(study.net, 2, p_a_mw=0.004)
    study.rules |= {"three_phase": True, "max_unbalance_percent": 2}


@feature("max_voltage_rise_percent")
def rise(study):
    study.rules["max_voltage_rise_percent"] = 1.9


@feature("simultaneity")
def simultaneity(study):
    study.net.load["simultaneity_group"], study.rules["simultaneity"] = "homes", {"homes": 0.8}


@feature("short_circuit", "lv_tol_percent")
def short_circuits(study):
    study.net.bus["min_ikss_ka"] = 1.75
    study.rules |= {"short_circuit": True, "lv_tol_percent": 6}


@feature("n_minus_1", "max_steps", "max_loading_percent", "min_vm_pu", "max_vm_pu")
def outages(study):
    study.secure(max_loading_percent=130, min_vm_pu=0.85, max_vm_pu=1.12)


@feature("parallel_is_backup")
def twins(study):
    study.net.line.loc[0, "parallel"] = 2
    study.net.line["max_loading_percent_nminus1"] = 125.0
    study.secure(parallel_is_backup=False, min_vm_pu=0.85)


@feature("outage_price_per_mwh", "max_saidi_h")
def interruptions(study):
    study.net.load["outage_price_per_mwh"] = [50_000, None, 0]
    study.horizon["outage_price_per_mwh"], study.rules["max_saidi_h"] = 5000, 1.0


@feature("flexibility")
def dimming(study):
    study.net.load.loc[1, ["flexibility_price_per_mwh", "min_p_mw"]] = 400.0, 0.03


@feature("load_shedding", "load_shedding_price_per_mwh")
def shedding(study):
    study.horizon["load_shedding_price_per_mwh"] = 3000


@feature("curtailment_price_per_mwh")
def curtailment(study):
    study.net.sgen["controllable"], study.horizon["curtailment_price_per_mwh"] = True, 60


@feature("dg", "max_dg_share")
def generator(study):
    ppe.create_candidate_dg(study.net, 4, 0.02, 4000, "dispatchable", cost_per_mwh=90.0)
    study.horizon["max_dg_share"] = 1.0


@feature("storage")
def storage(study):
    ppe.create_candidate_storage(study.net, 4, 0.02, 0.2, 5000)


@feature("evcs")
def charging(study):
    ppe.create_candidate_evcs(study.net, 2, 0.005, 500)
    ppe.set_ev_demand(study.net, YEAR, 0.003)


@feature("demand_response")
def demand_response(study):
    study.scenarios["price"] = [3, 0.8]
    if "series" in study.options:
        study.options["series"]["price"] = 1 + 2.0 * (study.options["series"].load > 1)
    ppe.create_candidate_demand_response(study.net, 3, 0.5, 700)


@feature("capacitor", "shunt")
def capacitors(study):
    pp.create_shunt(study.net, 2, -0.002)
    ppe.create_candidate_capacitor(study.net, 3, 0.01, 300)


@feature("inverter")
def inverters(study):
    ppe.create_candidate_inverters(study.net, [0], 100)


@feature("regulator")
def regulator(study):
    ppe.create_candidate_regulator(study.net, 1, 2500)


@feature("tap")
def tap(study):
    ppe.create_candidate_tap(study.net, 0, -1, 150)


@feature()
def tap_controllers(study):
    for trafo in (0, 1):
        DiscreteTapControl(study.net, trafo, 1.0, 1.04)


@feature("switch")
def switches(study):
    study.net.switch = study.net.switch[study.net.switch.element != 1]
    ppe.create_candidate_switch(study.net, 1, 800)


@feature("line")
def new_route(study):
    study.net.candidate_line.loc[2, "cost"] = 8500


@feature("trafo")
def end_of_life(study):
    study.net.trafo["end_of_life_year"] = [YEAR, None]
    ppe.create_candidate_trafo(study.net, 0, 1, STATION, 7000, replaces=0)


@feature("station")
def station(study):
    ppe.create_candidate_station(study.net, 0, 3, STATION, "NA2XS2Y 1x95 RM/25 12/20 kV", 0.2, 15_000)


@feature("substation")
def substation(study):
    ppe.create_candidate_substation(study.net, 4, 0.2, 16_000)


@feature("trafo3w")
def three_windings(study):
    net, name = study.net, "small three windings"
    data = net.std_types["trafo3w"]["63/25/38 MVA 110/20/10 kV"] | {
        "vn_hv_kv": 20,
        "vn_mv_kv": 10,
        "vn_lv_kv": 0.4,
    }
    data |= {"sn_hv_mva": 0.6, "sn_mv_mva": 0.3, "sn_lv_mva": 0.3, "pfe_kw": 1}
    pp.create_std_type(net, data, name, "trafo3w")
    middle, low = pp.create_buses(net, 2, [10.0, 0.4])
    pp.create_transformer3w(net, 0, middle, low, name)
    pp.create_sgen(net, low, 0.01, sn_mva=0.01, k=1.2)
    ppe.create_candidate_trafo3w(net, 0, name, 20_000)
