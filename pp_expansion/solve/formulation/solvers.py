"""The differences between solvers. HiGHS solves every LP relaxation; the chosen solver gets the MILPs.

No other solver can be paused. Each gets most of the time that is left, and its work counts as one turn. CBC and SCIP
are run directly, so that the time limit and Ctrl-C can stop them. Any other goes through Pyomo.
"""

from __future__ import annotations

import importlib.util
import logging
import math
import re
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.opt import TerminationCondition
from pyomo.repn.plugins.nl_writer import NLWriter
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pp_expansion.core import meter
from pp_expansion.core.errors import InvalidInput, suggestion
from pp_expansion.solve.formulation.highs import INFEASIBLE, Answer, Program, Request, active_objective

_SCIP_POLL_S = 0.05
"""How often a thread looks whether SCIP has to stop."""
_SCIP_LOCK = threading.Lock()
"""Not all the libraries that SCIP calls are safe in several threads."""
_INTERFACES = {"gurobi": ("gurobi_direct", "gurobi")}
"""Pyomo's interfaces to try for a solver, in order. Its "gurobi" would keep sys.stdout while it runs."""
_NAMES_OF_SCIP = ("scip", "scip_direct", "scip_persistent")
_LONGEST_S = 1e9
"""The time limit that stands for none."""
_TIME_SHARE = 0.9
"""A solver's share of the time that is left. In the rest, the answer is read and checked."""
_WORK_PER_SOLVE = 200_000
"""The work that a solve by any solver but HiGHS counts as."""
_NODE_LIMITS = {"gurobi": "NodeLimit", "cplex": "mip_limits_nodes", "scip": "limits/nodes"}
"""Each solver's option for a limit on the branching nodes."""
_CBC_INFINITY = 1e40
"""CBC writes a larger number where it has none."""
_CBC_NUMBER = r"(-?[\d.]+(?:e[-+]?\d+)?)"


def check_solver(name: str) -> None:
    """Raise InvalidInput unless the solver of this name can be used."""
    if name == "cbc":
        _cbc_path()
    elif name != "highs" and not _is_pyscipopt(name):
        _pyomo_solver(name)


def solve(name: str, model: Any, program: Program, request: Request) -> Answer:
    """Solve a Pyomo model, of which `program` is the copy in HiGHS."""
    if name == "highs":
        return program.solve(request)
    meter.count(_WORK_PER_SOLVE)
    if name == "cbc":
        return _solve_with_cbc(program, request)
    if _is_pyscipopt(name):
        return _solve_with_scip(model, lambda: _options(name, max(_seconds_to_give(), 0.1), request))
    return _solve_with_pyomo(name, model, request)


def _is_pyscipopt(name: str) -> bool:
    """Return whether a name means SCIP through pyscipopt. Without that package, Pyomo looks for a scip program."""
    return name in _NAMES_OF_SCIP and importlib.util.find_spec("pyscipopt") is not None


def _seconds_to_give() -> float:
    return min(_TIME_SHARE * meter.seconds_left(), _LONGEST_S)


def _cbc_path() -> str:
    """Return the CBC program of the cbcbox package, or else that on PATH."""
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
    """Run CBC on a file, because Pyomo can neither interrupt it nor read its bound at a time limit."""
    if program.is_contradictory():
        return INFEASIBLE
    if not program.set_integrality(True):
        return program.solve(request)
    gap = max(request.gap / program.scale, 1e-6)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command = _prepare_cbc(program, request, gap, folder)
        # Its preprocessing, too, has called feasible models infeasible.
        for safer in ([], ["-preprocess", "off", "-presolve", "off"]):
            solving = ["-seconds", f"{max(_seconds_to_give(), 0.1)}", "-solve", "-solution", "model.sol"]
            log = _run_cbc(command + safer + solving, folder)
            solution = folder / "model.sol"
            lines = solution.read_text().splitlines() if solution.exists() else [""]
            if "nfeasible" not in lines[0]:
                return _read_cbc(program, log, lines, gap)
    return INFEASIBLE


def _prepare_cbc(program: Program, request: Request, gap: float, folder: Path) -> list[str]:
    """Write the program without its constant cost, and the start. Returns the command with the options."""
    offset = program.highs.getObjectiveOffset()[1]
    program.highs.changeObjectiveOffset(0.0)
    program.highs.writeModel(str(folder / "model.mps"))
    program.highs.changeObjectiveOffset(offset)
    command = [_cbc_path(), "model.mps", "-timeMode", "elapsed"]
    command += ["-ratioGap", "0", "-allowableGap", f"{gap}", "-increment", "1e-7"]
    command += ["-randomCbcSeed", f"{request.seed + 1}"]
    if request.nodes is not None:
        command += ["-maxNodes", f"{request.nodes}"]
    if request.start:
        lines = [
            f"{program.column(variable)} c{program.column(variable)} {number:g}"
            for variable, number in request.start
            if variable.is_integer()
        ]
        (folder / "start.sol").write_text("\n".join(["Feasible - objective value 0", *lines, ""]))
        command += ["-mipStart", "start.sol"]
    return command


def _read_cbc(program: Program, log: str, lines: list[str], gap: float) -> Answer:
    """Take the bound from CBC's log, and load the solution from the lines of its file."""
    offset = program.highs.getObjectiveOffset()[1]
    bounds = re.findall(rf"(?:Lower bound:|Bound:|best possible)\s*{_CBC_NUMBER}", log)
    bound = float(bounds[-1]) if bounds else -math.inf
    header = re.match(rf"(Optimal|Stopped on \w+)[^-]*- objective value {_CBC_NUMBER}", lines[0])
    if not header or "no integer solution" in lines[0] or float(header[2]) > _CBC_INFINITY:
        return Answer(bound=(bound + offset) * program.scale if bound < _CBC_INFINITY else -math.inf)
    values = [0.0] * len(program.variables)
    for line in lines[1:]:
        _, column, number, *_ = line.removeprefix("**").split()
        values[int(column[1:])] = float(number)
    program.load(values)
    objective = float(header[2])
    # The log rounds its figures, and nodes within the allowed gap were dropped unexplored.
    bound = objective - gap if header[1] == "Optimal" else min(bound - 1e-5 * abs(bound), objective - gap)
    return Answer((objective + offset) * program.scale, (bound + offset) * program.scale)


def _run_cbc(command: list[str], folder: Path) -> str:
    """Run CBC in a folder until it ends or the meter stops, and return its log."""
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
    """Hide the warning that Pyomo logs for each solver that it cannot find."""
    logger = logging.getLogger("pyomo.opt")

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno > logging.WARNING

    logger.addFilter(is_error)
    try:
        yield
    finally:
        logger.removeFilter(is_error)


def _pyomo_solver(name: str) -> Any:
    """Return Pyomo's interface to a solver, or raise InvalidInput with what to do."""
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


def _limit_options(name: str, seconds: float, gap: float) -> dict[str, float]:
    """Return a known solver's options for the time and the gap. Several of Pyomo's interfaces ignore `timelimit`."""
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
    options = _limit_options(name, seconds, request.gap)
    if request.nodes is not None:
        options |= {option: request.nodes for known, option in _NODE_LIMITS.items() if known in name}
    return options


def _solve_with_pyomo(name: str, model: Any, request: Request) -> Answer:
    solver = _pyomo_solver(name)
    seconds = max(math.floor(_seconds_to_give()), 1)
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
    objective = pyo.value(active_objective(model), exception=False)
    return Answer(objective, bound)


def _solve_with_scip(model: Any, options: Callable[[], dict[str, float]]) -> Answer:
    """Solve a Pyomo model with SCIP. `options` is called just before, since it tells the time that is left.

    Pyomo's own interface holds the interpreter's lock for the whole solve, and takes over the standard output
    meanwhile. So the model goes to pyscipopt as a file.
    """
    import pyscipopt

    with _SCIP_LOCK:
        scip = pyscipopt.Model()
        scip.hideOutput()
        try:
            variables = _load_into_scip(model, scip)
        except InfeasibleConstraintException:
            return INFEASIBLE
        scip.setParams(options() | {"misc/catchctrlc": False})
        with _stopping_with_the_meter(scip):
            scip.optimizeNogil()
    if meter.current().is_stopped:
        raise meter.Stopped
    if scip.getStatus() == "infeasible":
        return INFEASIBLE
    bound = scip.getDualbound() if abs(scip.getDualbound()) < scip.infinity() else -math.inf
    if not scip.getNSols():
        return Answer(bound=bound)
    for column in scip.getVars():
        if column.name in variables:  # SCIP adds some of its own
            variables[column.name].set_value(scip.getVal(column), skip_validation=True)
    objective = active_objective(model)
    return Answer(pyo.value(objective, exception=False), bound)


def _load_into_scip(model: Any, scip: Any) -> dict[str, Any]:
    """Give SCIP the model, and return Pyomo's variables by their names there."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with path.open("w", newline="") as stream:
            written = NLWriter().write(
                model, stream, linear_presolve=False, scale_model=False, export_defined_variables=False
            )
        variables = {f"pyomo{number}": variable for number, variable in enumerate(written.variables)}
        path.with_suffix(".col").write_text("".join(f"{name}\n" for name in variables), newline="")
        if variables:  # else no file has been written
            scip.readProblem(str(path))
        else:
            scip.addObjoffset(pyo.value(active_objective(model)))
    return variables


@contextmanager
def _stopping_with_the_meter(scip: Any) -> Iterator[None]:
    """Interrupt SCIP from a second thread once this thread's meter stops."""
    watched = meter.current()
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.wait(_SCIP_POLL_S):
            if watched.is_stopped:
                scip.interruptSolve()

    watcher = threading.Thread(target=watch, name="pp_expansion SCIP watcher")
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()
