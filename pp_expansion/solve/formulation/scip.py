"""Runs SCIP so that the time limit and Ctrl-C can stop it.

Pyomo's own interface holds the interpreter's lock for the whole solve, and takes over the standard output meanwhile.
So the model goes to pyscipopt as a file.
"""

from __future__ import annotations

import math
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.nl_writer import NLWriter

from pp_expansion.core import meter
from pp_expansion.solve.formulation.highs import INFEASIBLE, Answer

_POLL_S = 0.05
_ONE_AT_A_TIME = threading.Lock()
"""Not all the libraries that SCIP calls are safe in several threads."""


def solve_with_scip(model: Any, options: Callable[[], dict[str, float]]) -> Answer:
    """Solve a Pyomo model. `options` is called just before, since it tells the time that is left."""
    import pyscipopt

    with _ONE_AT_A_TIME:
        scip = pyscipopt.Model()
        scip.hideOutput()
        try:
            variables = _load(model, scip)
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
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    return Answer(pyo.value(objective, exception=False), bound)


def _load(model: Any, scip: Any) -> dict[str, Any]:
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
            scip.addObjoffset(pyo.value(next(model.component_data_objects(pyo.Objective, active=True))))
    return variables


@contextmanager
def _stopping_with_the_meter(scip: Any) -> Iterator[None]:
    watched, has_ended = meter.current(), threading.Event()

    def watch() -> None:
        while not has_ended.wait(_POLL_S):
            if watched.is_stopped:
                scip.interruptSolve()

    watcher = threading.Thread(target=watch, name="pp_expansion SCIP watcher")
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()
