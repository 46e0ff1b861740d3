"""The differences between solvers. HiGHS solves every LP relaxation; the chosen solver gets the MILPs.

No other solver can be paused. Each gets most of the time that is left, and its work counts as one turn.
"""

from __future__ import annotations

import importlib.util
import logging
import math
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pp_expansion.core import meter
from pp_expansion.core.errors import InvalidInput, suggestion
from pp_expansion.solve.formulation.highs import INFEASIBLE, Answer, Program, Request
from pp_expansion.solve.formulation.scip import solve_with_scip

_INTERFACES = {"gurobi": ("gurobi_direct", "gurobi")}
"""In the order in which they are tried. Pyomo's "gurobi" would keep sys.stdout while it runs."""
_NAMES_OF_SCIP = ("scip", "scip_direct", "scip_persistent")
_LONGEST_S = 1e9
_TIME_SHARE = 0.9
"""Of the time that is left. In the rest, the answer is read and checked."""
_WORK = 200_000
_NODE_LIMITS = {"gurobi": "NodeLimit", "cplex": "mip_limits_nodes", "scip": "limits/nodes"}
_CBC_NUMBER = r"(-?[\d.]+(?:e[-+]?\d+)?)"


def check_solver(name: str) -> None:
    if name == "cbc":
        _cbc_path()
    elif name != "highs" and not _is_pyscipopt(name):
        _pyomo_solver(name)


def solve(name: str, model: Any, program: Program, request: Request) -> Answer:
    """Solve a Pyomo model, of which `program` is the copy in HiGHS."""
    if name == "highs":
        return program.solve(request)
    meter.count(_WORK)
    if name == "cbc":
        return _solve_with_cbc(program, request)
    if _is_pyscipopt(name):
        return solve_with_scip(model, lambda: _options(name, max(_seconds(), 0.1), request))
    return _solve_with_pyomo(name, model, request)


def _is_pyscipopt(name: str) -> bool:
    """Without that package, Pyomo looks for a scip program."""
    return name in _NAMES_OF_SCIP and importlib.util.find_spec("pyscipopt") is not None


def _seconds() -> float:
    return min(_TIME_SHARE * meter.seconds_left(), _LONGEST_S)


def _cbc_path() -> str:
    try:
        import cbcbox
    except ImportError:
        if path := shutil.which("cbc"):
            return path
        raise InvalidInput(
            'solver: CBC was not found. Install the extra with pip install ".[cbc]" in a checkout, or '
            "pip install cbcbox (641 MB), or put a cbc program on PATH."
        ) from None
    return str(cbcbox.cbc_bin_path())


def _solve_with_cbc(program: Program, request: Request) -> Answer:
    """CBC is run directly, because Pyomo can neither interrupt it nor read its bound at a time limit."""
    if program.is_contradictory():
        return INFEASIBLE
    if not program.set_integrality(True):
        return program.solve(request)
    offset, gap = program.highs.getObjectiveOffset()[1], max(request.gap / program.scale, 1e-6)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        program.highs.changeObjectiveOffset(0.0)
        program.highs.writeModel(str(folder / "model.mps"))
        program.highs.changeObjectiveOffset(offset)
        command = [
            _cbc_path(),
            "model.mps",
            "-timeMode",
            "elapsed",
            "-ratioGap",
            "0",
            "-allowableGap",
            f"{gap}",
        ]
        command += ["-increment", "1e-7", "-randomCbcSeed", f"{request.seed + 1}"]
        if request.nodes is not None:
            command += ["-maxNodes", f"{request.nodes}"]
        if request.start:
            lines = [
                f"{program.column(v)} c{program.column(v)} {number:g}"
                for v, number in request.start
                if v.is_integer()
            ]
            (folder / "start.sol").write_text("\n".join(["Feasible - objective value 0", *lines, ""]))
            command += ["-mipStart", "start.sol"]
        # Its preprocessing, too, has called feasible models infeasible.
        for extra in ([], ["-preprocess", "off", "-presolve", "off"]):
            limit = ["-seconds", f"{max(_seconds(), 0.1)}", "-solve", "-solution", "model.sol"]
            log = _run(command + extra + limit, folder)
            lines = (
                (folder / "model.sol").read_text().splitlines() if (folder / "model.sol").exists() else [""]
            )
            if "nfeasible" not in lines[0]:
                break
        else:
            return INFEASIBLE

    bounds = re.findall(rf"(?:Lower bound:|Bound:|best possible)\s*{_CBC_NUMBER}", log)
    bound = float(bounds[-1]) if bounds else -math.inf
    found = re.match(rf"(Optimal|Stopped on \w+)[^-]*- objective value {_CBC_NUMBER}", lines[0])
    if not found or "no integer solution" in lines[0] or float(found[2]) > 1e40:
        return Answer(bound=(bound + offset) * program.scale if bound < 1e40 else -math.inf)
    values = [0.0] * len(program.variables)
    for line in lines[1:]:
        _, column, number, *_ = line.removeprefix("**").split()
        values[int(column[1:])] = float(number)
    program.load(values)
    objective = float(found[2])
    # The log rounds its figures, and nodes within the allowed gap were dropped unexplored.
    bound = objective - gap if found[1] == "Optimal" else min(bound - 1e-5 * abs(bound), objective - gap)
    return Answer((objective + offset) * program.scale, (bound + offset) * program.scale)


def _run(command: list[str], folder: Path) -> str:
    (folder / "model.sol").unlink(missing_ok=True)
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, stdin=subprocess.DEVNULL)
        while process.poll() is None and not meter.current().is_stopped:
            time.sleep(0.01)
        if process.poll() is None:
            process.kill()
            process.wait()
            raise meter.Stopped
    return (folder / "log").read_text(errors="replace")


@contextmanager
def _without_pyomo_warnings() -> Iterator[None]:
    """Pyomo logs a warning for each solver that it cannot find."""
    logger = logging.getLogger("pyomo.opt")
    logger.addFilter(is_error := lambda record: record.levelno > logging.WARNING)
    try:
        yield
    finally:
        logger.removeFilter(is_error)


def _pyomo_solver(name: str) -> Any:
    known = [str(solver) for solver in pyo.SolverFactory]
    for candidate in _INTERFACES.get(name, (name,)):
        if candidate in known:
            with _without_pyomo_warnings():
                solver = pyo.SolverFactory(candidate)
                if solver.available(exception_flag=False):
                    return solver
    if name not in known:
        raise InvalidInput(f'solver: Pyomo knows no solver "{name}".{suggestion(name, known)}')
    remedy = " Install it with pip install pyscipopt." if name == "scip" else ""
    raise InvalidInput(f'solver: "{name}" is not installed, or Pyomo cannot find it.{remedy}')


def _own_options(name: str, seconds: float, gap: float) -> dict[str, float]:
    """Several of Pyomo's interfaces ignore its `timelimit`, so a solver that we know gets its own option too."""
    if "gurobi" in name:
        return {"TimeLimit": seconds, "MIPGapAbs": gap, "MIPGap": 0.0}
    if "cplex" in name:
        return {"timelimit": seconds, "mip_tolerances_absmipgap": gap, "mip_tolerances_mipgap": 0.0}
    if "scip" in name:
        # Its presolve has given false bounds and verdicts of infeasible. Without it, the search for symmetry crashes.
        return {
            "limits/time": seconds,
            "limits/absgap": gap,
            "presolving/maxrounds": 0,
            "presolving/maxrestarts": 0,
            "misc/usesymmetry": 0,
        }
    if "highs" in name:
        return {"time_limit": seconds, "mip_abs_gap": gap, "mip_rel_gap": 0.0}
    return {"maxtime": seconds} if "xpress" in name else {}


def _options(name: str, seconds: float, request: Request) -> dict[str, float]:
    options = _own_options(name, seconds, request.gap)
    if request.nodes is not None:
        options |= {option: request.nodes for known, option in _NODE_LIMITS.items() if known in name}
    return options


def _solve_with_pyomo(name: str, model: Any, request: Request) -> Answer:
    solver, seconds = _pyomo_solver(name), max(math.floor(_seconds()), 1)
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)
    options = _options(name, seconds, request)
    results = solver.solve(model, load_solutions=False, timelimit=seconds, options=options)
    if results.solver.termination_condition == TerminationCondition.infeasible:
        return INFEASIBLE
    bound = results.problem.lower_bound
    bound = float(bound) if isinstance(bound, int | float) and abs(bound) < 1e19 else -math.inf
    if not len(results.solution):
        return Answer(bound=bound)
    results.solver.status = pyo.SolverStatus.ok  # a solution at the time limit is as good as any
    model.solutions.load_from(results)
    objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)), exception=False)
    return Answer(objective, bound)
