"""Every column, option and controller of pandapower is obeyed, refused, named, or known to change no result."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pandapower as pp
import pandapower.control
import pandapower.network_schema
import pandas as pd
import pytest
from grids import THICK, THIN, cable, empty_net, holds, one_year, plan, solved, station
from meshes import THREE_WINDING
from pandapower.network_structure import get_structure_dict

import pp_expansion as ppe
from pp_expansion.network.read import controllers, notes, options
from pp_expansion.network.read.checks import _REFUSED

POWER = "bus p_mw q_mvar scaling in_service"
PHASES = "bus p_a_mw q_a_mvar p_b_mw q_b_mvar p_c_mw q_c_mvar scaling in_service type"
TAP = """tap_side tap_neutral tap_min tap_max tap_step_percent tap_step_degree tap_pos tap_changer_type
    id_characteristic_table tap_dependency_table"""
READ = {
    "bus": "vn_kv in_service min_vm_pu max_vm_pu geo name",
    "load": f"{POWER} const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent type min_p_mw",
    "sgen": f"""{POWER} min_q_mvar max_q_mvar sn_mva controllable reactive_capability_curve type current_source
        min_p_mw k generator_type current_angle_degree""",
    "motor": """bus pn_mech_mw loading_percent cos_phi cos_phi_n efficiency_percent efficiency_n_percent lrc_pu vn_kv
        scaling in_service rx""",
    "asymmetric_load": PHASES,
    "asymmetric_sgen": PHASES,
    "storage": f"{POWER} sn_mva min_e_mwh max_e_mwh max_p_mw min_p_mw controllable",
    "gen": """bus p_mw vm_pu sn_mva min_q_mvar max_q_mvar scaling slack reactive_capability_curve in_service vn_kv
        xdss_pu rdss_ohm cos_phi power_station_trafo pg_percent""",
    "switch": "bus element et closed z_ohm",
    "shunt": "bus q_mvar p_mw vn_kv step max_step id_characteristic_table step_dependency_table in_service",
    "ext_grid": """bus vm_pu va_degree in_service controllable max_p_mw min_p_mw max_q_mvar min_q_mvar s_sc_max_mva
        s_sc_min_mva rx_max rx_min r0x0_max x0x_max""",
    "line": """from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel
        in_service geo r0_ohm_per_km x0_ohm_per_km c0_nf_per_km max_loading_percent endtemp_degree alpha
        temperature_degree_celsius""",
    "trafo": f"""hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree {TAP}
        parallel df in_service vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vector_group
        max_loading_percent oltc power_station_unit tap2_side tap2_neutral tap2_step_percent tap2_step_degree tap2_pos
        tap2_changer_type leakage_resistance_ratio_hv leakage_reactance_ratio_hv rn_ohm xn_ohm""",
    "trafo3w": f"""hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent
        vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent shift_mv_degree
        shift_lv_degree {TAP} tap_at_star_point in_service max_loading_percent""",
    "impedance": """from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva in_service rft0_pu
        xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu""",
    "ward": "bus ps_mw qs_mvar qz_mvar pz_mw in_service",
    "xward": "bus ps_mw qs_mvar qz_mvar pz_mw r_ohm x_ohm vm_pu in_service",
    "controller": "object in_service order level",
}
"""By the plan, or by the pandapower calculation that judges it."""
LABELS = "name type zone std_type"
OPTIMAL_POWER_FLOW = "controllable max_p_mw min_p_mw max_q_mvar min_q_mvar min_vm_pu max_vm_pu"
CURVES = "id_q_capability_characteristic curve_style"
BEHIND_A_REFUSAL = {
    "sgen": f"{CURVES} rx lrc_pu kappa max_ik_ka",  # enforce_q_lims with a curve; generators that are no current source
    "gen": f"{CURVES} slack_weight",  # distributed_slack
    "ext_grid": "slack_weight",
    "xward": "slack_weight",
    "line": """tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius
        reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity emissivity
        r_theta_kelvin_per_mw mc_joule_per_m_k""",  # tdpf
    "trafo": "pt_percent",  # power station units
    "trafo3w": "vector_group vkr0_x vk0_x",  # three phases
}
WITHOUT_EFFECT = {
    "load": f"{OPTIMAL_POWER_FLOW} sn_mva",
    "sgen": OPTIMAL_POWER_FLOW,
    "gen": OPTIMAL_POWER_FLOW,
    "storage": f"{OPTIMAL_POWER_FLOW} soc_percent",
    "asymmetric_load": "sn_a_mva sn_b_mva sn_c_mva sn_mva",
    "asymmetric_sgen": "sn_a_mva sn_b_mva sn_c_mva sn_mva current_source",
    "line": "g0_us_per_km",
    "trafo": "tap2_min tap2_max",
    "controller": "initial_run recycle",
}
"""In runpp, runpp_3ph, run_control and calc_sc."""
OTHER_CALCULATIONS = {"measurement", "pwl_cost", "poly_cost", "group"}


def columns_of_pandapower():
    tables = {
        table: set(columns)
        for table, columns in get_structure_dict().items()
        if isinstance(columns, dict) and columns and not table.startswith(("_", "res_"))
    }
    for table in tables.keys() & {
        one.name for one in pkgutil.iter_modules(pandapower.network_schema.__path__)
    }:
        module = importlib.import_module(f"pandapower.network_schema.{table}")
        tables[table] |= set(getattr(getattr(module, f"{table}_schema", None), "columns", ()))
    return tables


def test_every_column_of_pandapower_is_classed():
    tables, unclassed = columns_of_pandapower(), []
    assert "r0_ohm_per_km" in tables["line"]
    for table in tables.keys() - _REFUSED.keys() - OTHER_CALCULATIONS:
        classed = " ".join(one.get(table, "") for one in (READ, BEHIND_A_REFUSAL, WITHOUT_EFFECT))
        named = {column for of_table, column in notes.IGNORED_LIMITS if of_table == table}
        unclassed += [f"{table}.{name}" for name in tables[table] - {*f"{classed} {LABELS}".split(), *named}]
    assert not sorted(unclassed)


def test_every_option_of_runpp_is_classed():
    without_effect = """net kwargs tolerance_mva check_connectivity run_control numba recycle v_debug lightsim2grid
        init_results copy_constraints_to_ppc tdpf_delay_s tdpf_update_r_theta"""
    standard = re.search(r"standard_parameters = \[(.*?)\]", inspect.getsource(pp.set_user_pf_options), re.S)[
        1
    ]
    known = {*re.findall(r"\w+", standard), *inspect.signature(pp.runpp).parameters}
    assert not known - {
        *options.OBEYED,
        *options.ONLY_AS_DEFAULT,
        *options.NUMERICAL,
        *without_effect.split(),
    }


@pytest.mark.parametrize("kind", controllers.KNOWN, ids=lambda kind: kind.__name__)
def test_every_setting_of_an_obeyed_controller_is_classed(kind):
    read = """element element_index side vm_lower_pu vm_upper_pu vm_set_pu tol check_tap_bounds controller_index
        characteristic_index variable shunt_index bus_index increment reset_at_init check_step_bounds q_model pqv_area
        saturate_sn_mva q_prio damping_coef in_service order level"""
    for_time_series = """data_source p_profile profile_from_name profile_scale pq_simultaneity_factor f_sizing
        ts_absolute"""
    without_effect = (
        "net kwargs hunting_limit drop_same_existing_ctrl matching_params max_p_error max_q_error"
    )
    assert not inspect.signature(kind).parameters.keys() - {
        *f"{read} {for_time_series} {without_effect}".split()
    }


def test_the_manual_lists_each_option_and_named_column():
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "grids.md").read_text(encoding="utf-8")
    named = [column for _, column in notes.IGNORED_LIMITS]
    names = [
        *options.OBEYED,
        *options.ONLY_AS_DEFAULT,
        *named,
        *(kind.__name__ for kind in controllers.KNOWN),
    ]
    assert not [name for name in names if f"{name}`" not in manual]


def constant_loads(net):
    net.load["const_z_p_percent"] = 100.0
    return {"voltage_depend_loads": False}


def warm_lines(net):
    net.line["temperature_degree_celsius"] = [70.0, 55.0]
    return {"consider_line_temperature": True}


def three_windings(net, losses_at):
    pp.create_transformer3w(net, 0, *pp.create_buses(net, 2, [20.0, 10.0]), THREE_WINDING)
    net.trafo3w["vn_hv_kv"] = 115.0
    return {"trafo3w_losses": losses_at}


OPTIONS = {
    "constant loads": constant_loads,
    "warm lines": warm_lines,
    "losses at the star point": lambda net: three_windings(net, "star"),
    "losses at mv": lambda net: three_windings(net, "mv"),
}


@pytest.mark.quick_for(setting=["constant loads", "warm lines", "losses at the star point"])
@pytest.mark.parametrize("setting", OPTIONS)
def test_the_options_of_converted_nets_are_obeyed(setting):
    net = station(1.0, (5, 5, 4))
    chosen = OPTIONS[setting](net)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1e5)
    ppe.create_candidate_line(net, 3, pp.create_bus(net, 20.0), 1.0, THIN, 1e4)
    pp.create_load(net, net.bus.index[-1], 0.5)
    pp.set_user_pf_options(net, **chosen)
    built = [{"year": 2030, "kind": "line", "candidate": row} for row in (0, 1)]
    result = ppe.evaluate(net, one_year(), built, reconfigure=False)
    by_runpp = solved(result.net(2030))
    assert result.validation.import_mw[0] == pytest.approx(by_runpp.res_ext_grid.p_mw[0], abs=1e-7)
    assert result.validation.vm_error_pu[0] < 1e-9 and abs(result.validation.loss_error_mw[0]) < 1e-7
    by_runpp.user_pf_options = {}
    assert abs(solved(by_runpp).res_ext_grid.p_mw[0] - result.validation.import_mw[0]) > 1e-5


def test_an_infeed_without_a_range_may_export():
    net = cable()
    pp.create_sgen(net, 1, 2.0)
    net.ext_grid["min_p_mw"] = 0.0
    assert ppe.check_limits(net, one_year()).quantity.tolist() == ["p_mw"]
    net.ext_grid["max_p_mw"] = 0.0
    result = plan(net, one_year())
    assert result.status == "optimal" and "both 0" in result.notes[0] and holds(net)


def test_what_is_not_obeyed_is_named_by_every_question():
    net = empty_net()
    pp.create_buses(net, 2, 20.0, geodata=[(0, 0), (900, 0)])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0], [1, 1], 1.0, THIN)
    pp.create_switches(net, [0, 1, 0, 1], [0, 0, 1, 1], "l", in_ka=0.1)
    pp.create_load(net, 1, 1.0, needs_backup=True)
    pandapower.control.ConstControl(net, "load", "p_mw", 0)
    names = ("switch.in_ka", "ConstControl")
    horizon = one_year(rules=ppe.Rules(n_minus_1=True))
    result = plan(net, horizon, inplace=False)
    assert all(name in " ".join(result.notes) for name in names)
    for ask in (
        lambda: ppe.check_limits(net, horizon),
        lambda: ppe.hosting_capacity(net, horizon),
        result.hosting_capacity,
        result.worth_of_waiting,
        lambda: ppe.connection_options(result, position=1, buses=[1], load_mw=0.1),
    ):
        with pytest.warns(UserWarning) as caught:
            ask()
        assert all(name in " ".join(str(one.message) for one in caught) for name in names)


def test_transformers_that_share_a_table_at_different_steps_are_named():
    net = station(loads_mw=(5, 1, 1))
    pp.create_transformer(net, 0, pp.create_bus(net, 20.0), "25 MVA 110/20 kV")
    steps = {
        "step": [0, 1],
        "voltage_ratio": [1, 1.03],
        "angle_deg": 0.0,
        "vk_percent": 12.0,
        "vkr_percent": 0.3,
    }
    net["trafo_characteristic_table"] = pd.DataFrame(steps).assign(id_characteristic=0)
    net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=0, tap_pos=[0, 1])
    notes = plan(net, one_year()).notes
    assert "disagree" in notes[0] and "trafo 0, 1 share id_characteristic_table 0" in notes[1]
