"""One study on its way to a worker and back."""

from __future__ import annotations

import pickle
import traceback
from dataclasses import dataclass
from typing import Any

import cloudpickle
from pandapower import pandapowerNet

from pp_expansion.core.errors import ExpansionError
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.kinds import KINDS
from pp_expansion.present.folder import result_files
from pp_expansion.study.planning import plan
from pp_expansion.study.result import Result


@dataclass(frozen=True)
class Answer:
    outcome: Result | Exception
    files: dict[str, bytes] | Exception | None = None
    """The result's folder, for the caller to write: a cluster's workers may not see its disk."""


def pack(net: pandapowerNet, horizon: Horizon, options: dict[str, Any], fingerprint: str | None) -> bytes:
    """Return the argument of `work`. With a fingerprint, the worker prepares the result's files too."""
    # Unlike pickle, cloudpickle can send the functions, controllers and kinds that were defined in a notebook.
    return cloudpickle.dumps((net, horizon, options, fingerprint, KINDS))


def work(job: bytes) -> bytes:
    """Plan a packed study, and return the argument of `unpack`. An error that is raised is the executor's."""
    return cloudpickle.dumps(_answer(job))


def unpack(answer: bytes) -> Answer:
    return pickle.loads(answer)


def _answer(job: bytes) -> Answer:
    try:
        net, horizon, options, fingerprint, KINDS[:] = pickle.loads(job)
        result = plan(net, horizon, inplace=False, progress=False, **options)
    except Exception as error:
        return Answer(_portable(error))
    try:
        return Answer(result, None if fingerprint is None else result_files(result, False, fingerprint))
    except Exception as error:
        return Answer(result, _portable(error))


def _portable(error: Exception) -> Exception:
    """Return an error that can cross to another process, with the traceback of an unforeseen one."""
    trace = None if isinstance(error, ExpansionError) else "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = ExpansionError(f"{type(error).__name__}: {error}")
    if trace:
        error.add_note(f"In the worker:\n{trace}")
    return error
