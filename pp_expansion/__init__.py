"""Least-cost multistage expansion planning for pandapower distribution grids."""

import importlib
import sys

from pp_expansion.analysis.assessment import assess
from pp_expansion.analysis.connection.options import connection_options
from pp_expansion.analysis.hosting import hosting_capacity
from pp_expansion.analysis.reliability import reliability
from pp_expansion.app.batch.comparison import compare_resources
from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.batch.sweeps import plot_sweep, sweep
from pp_expansion.core import VERSION
from pp_expansion.core.errors import ExpansionError, InvalidInput, NoPlanFound, PlanningInfeasible
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import NMinus1, Rules
from pp_expansion.files.scenarios import read_scenarios
from pp_expansion.files.series import read_series
from pp_expansion.files.study import read_study, write_study
from pp_expansion.files.tables import import_table
from pp_expansion.network.kinds.capacitor import create_candidate_capacitor, create_candidate_capacitors
from pp_expansion.network.kinds.compressed_air import CompressedAirPlant, create_candidate_compressed_air
from pp_expansion.network.kinds.demand_response import (
    create_candidate_demand_response,
    create_candidate_demand_responses,
)
from pp_expansion.network.kinds.dg import create_candidate_dg, create_candidate_dgs
from pp_expansion.network.kinds.evcs import create_candidate_evcs, create_candidate_evcss, set_ev_demand
from pp_expansion.network.kinds.inverter import create_candidate_inverters
from pp_expansion.network.kinds.line import (
    create_candidate_line,
    create_candidate_line_upgrade,
    create_candidate_line_upgrades,
    create_candidate_lines,
)
from pp_expansion.network.kinds.regulator import create_candidate_regulator, create_candidate_regulators
from pp_expansion.network.kinds.station import create_candidate_station
from pp_expansion.network.kinds.storage import create_candidate_storage, create_candidate_storages
from pp_expansion.network.kinds.substation import create_candidate_substation, create_candidate_substations
from pp_expansion.network.kinds.switch import create_candidate_switch, create_candidate_switches
from pp_expansion.network.kinds.tap import create_candidate_tap, create_candidate_taps
from pp_expansion.network.kinds.trafo import create_candidate_trafo, create_candidate_trafos
from pp_expansion.network.kinds.trafo3w import create_candidate_trafo3w
from pp_expansion.network.tables.forecast import set_forecast
from pp_expansion.network.write.undo import clear_plan
from pp_expansion.prepare.adoption.placing import add_adoption
from pp_expansion.prepare.candidates import default_catalogue, generate_candidates
from pp_expansion.prepare.scenarios import (
    ev_fleet_demand,
    pv_output,
    scenarios_from_series,
    simbench_scenarios,
    simbench_series,
    wind_output,
)
from pp_expansion.prepare.standards import planning_standard
from pp_expansion.prepare.uncertainty import (
    budget_for,
    violation_bound,
    with_futures,
    with_risk,
    with_robustness,
)
from pp_expansion.present.folder import load_result
from pp_expansion.present.plotting import (
    plot_convergence,
    plot_costs,
    plot_dispatch,
    plot_grid,
    plot_hosting_capacity,
    plot_loading,
    plot_timeline,
    plot_voltages,
)
from pp_expansion.present.report import write_report
from pp_expansion.study.checking import check_limits, evaluate
from pp_expansion.study.planning import build_model, plan
from pp_expansion.study.result import Result
from pp_expansion.study.security import can_be_backed_up

_MOVED = {
    "kinds": "network.kinds",
    "kinds.base": "network.kinds.base",
    "problem": "model.problem",
    "tables": "network.tables",
    "tables.rows": "network.tables.rows",
    "tables.schema": "network.tables.schema",
    "errors": "core.errors",
    "horizon": "core.horizon",
    "result": "study.result",
    "cli": "app.cli",
}
"""Paths that keep working: those that a custom kind imports, and those that pickles and installed commands name."""
for _old, _new in _MOVED.items():
    sys.modules[f"{__name__}.{_old}"] = importlib.import_module(f"{__name__}.{_new}")
    if "." not in _old:
        globals()[_old] = sys.modules[f"{__name__}.{_old}"]

__version__ = VERSION

__all__ = [
    "CompressedAirPlant",
    "ExpansionError",
    "Horizon",
    "InvalidInput",
    "NMinus1",
    "NoPlanFound",
    "PlanningInfeasible",
    "Result",
    "Rules",
    "add_adoption",
    "assess",
    "budget_for",
    "build_model",
    "can_be_backed_up",
    "check_limits",
    "clear_plan",
    "compare_resources",
    "connection_options",
    "create_candidate_capacitor",
    "create_candidate_capacitors",
    "create_candidate_compressed_air",
    "create_candidate_demand_response",
    "create_candidate_demand_responses",
    "create_candidate_dg",
    "create_candidate_dgs",
    "create_candidate_evcs",
    "create_candidate_evcss",
    "create_candidate_inverters",
    "create_candidate_line",
    "create_candidate_line_upgrade",
    "create_candidate_line_upgrades",
    "create_candidate_lines",
    "create_candidate_regulator",
    "create_candidate_regulators",
    "create_candidate_station",
    "create_candidate_storage",
    "create_candidate_storages",
    "create_candidate_substation",
    "create_candidate_substations",
    "create_candidate_switch",
    "create_candidate_switches",
    "create_candidate_tap",
    "create_candidate_taps",
    "create_candidate_trafo",
    "create_candidate_trafo3w",
    "create_candidate_trafos",
    "default_catalogue",
    "ev_fleet_demand",
    "evaluate",
    "generate_candidates",
    "hosting_capacity",
    "import_table",
    "load_result",
    "plan",
    "plan_many",
    "planning_standard",
    "plot_convergence",
    "plot_costs",
    "plot_dispatch",
    "plot_grid",
    "plot_hosting_capacity",
    "plot_loading",
    "plot_sweep",
    "plot_timeline",
    "plot_voltages",
    "pv_output",
    "read_scenarios",
    "read_series",
    "read_study",
    "reliability",
    "scenarios_from_series",
    "set_ev_demand",
    "set_forecast",
    "simbench_scenarios",
    "simbench_series",
    "sweep",
    "violation_bound",
    "wind_output",
    "with_futures",
    "with_risk",
    "with_robustness",
    "write_report",
    "write_study",
]
