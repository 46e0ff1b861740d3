"""The workers of `plan_many`: how a study travels to one and back, and the pool of local processes.

Studies and answers travel as bytes, so that any executor can carry them, whichever way it serialises.
"""

from __future__ import annotations

import multiprocessing
import pickle
import signal
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import cloudpickle
import loky
from pandapower import pandapowerNet

from pp_expansion.core.errors import ExpansionError
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.kinds import KINDS
from pp_expansion.present.folder import result_files
from pp_expansion.study.planning import plan
from pp_expansion.study.result import Result

_ATTEMPTS = 2
"""How many processes may die on one task before it counts as failed."""
_IDLE_S = 30
"""A worker that is idle for so long ends by itself, as it must if the program that started it was killed."""


@dataclass(frozen=True)
class Answer:
    """What a worker sends back for one study."""

    outcome: Result | Exception
    files: dict[str, bytes] | Exception | None = None
    """The files of the result's folder, or the error in making them; None if there are none to save.

    The caller writes them, as a cluster's workers may not see its disk.
    """


def pack(net: pandapowerNet, horizon: Horizon, options: dict[str, Any], fingerprint: str | None) -> bytes:
    """Return the argument of `work`. With a fingerprint, the worker prepares the result's files too."""
    # Unlike pickle, cloudpickle can send the functions, controllers and kinds that were defined in a notebook.
    return cloudpickle.dumps((net, horizon, options, fingerprint, KINDS))


def work(job: bytes) -> bytes:
    """Plan a packed study in a worker, and return the argument of `unpack`.

    The study's errors are part of the answer, so an error that its future raises comes from the executor.
    """
    return cloudpickle.dumps(_answer(job))


def unpack(answer: bytes) -> Answer:
    """Return the Answer in what `work` has returned."""
    return pickle.loads(answer)


def _answer(job: bytes) -> Answer:
    """Plan a packed study. An error in planning, or in making the files, goes into the Answer."""
    try:
        net, horizon, options, fingerprint, kinds = pickle.loads(job)
        KINDS[:] = kinds  # the caller may have registered custom kinds
        result = plan(net, horizon, inplace=False, progress=False, **options)
    except Exception as error:
        return Answer(_portable(error))
    if fingerprint is None:
        return Answer(result)
    try:
        return Answer(result, result_files(result, reports=False, fingerprint=fingerprint))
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


def stop_if_importing_main() -> None:
    """End a process of the user's own pool that is running the unguarded script of its parent."""
    # multiprocessing sets this flag while it imports the main module, and has no public way to ask.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit('Each worker imports your script, so put its work under if __name__ == "__main__":')


class LocalPool(Executor):
    """Runs each task in one of `size` processes, and once more in another if that one dies.

    Each process is a loky executor of its own, so that its death costs only its task. A thread waits for each.
    """

    def __init__(self, size: int) -> None:
        self._threads = ThreadPoolExecutor(size, "pp_expansion pool")
        self._lock = threading.Lock()
        self._is_stopped = False
        self._workers: list[loky.ProcessPoolExecutor] = []  # all that were ever started
        self._idle: list[loky.ProcessPoolExecutor] = []

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        return self._threads.submit(self._call, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """End the workers, and kill any that are busy."""
        with self._lock:
            self._is_stopped = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        with ThreadPoolExecutor() as threads:  # each takes a second or two to end
            for worker in self._workers:
                threads.submit(worker.shutdown, kill_workers=worker not in self._idle)
        self._threads.shutdown()

    def _start_worker(self) -> loky.ProcessPoolExecutor:
        # Ctrl-C reaches every process of a terminal. A worker that took it would pass off a plan cut short.
        worker = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_S, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
        )
        self._workers.append(worker)
        return worker

    def _call(self, fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run a task in a worker and wait for it. A worker that has died is not used again."""
        for _ in range(_ATTEMPTS):
            with self._lock:
                if self._is_stopped:
                    raise ExpansionError("The workers were stopped.")
                worker = self._idle.pop() if self._idle else self._start_worker()
                try:
                    future = worker.submit(fn, *args, **kwargs)
                except BrokenExecutor:  # it died while it was idle
                    continue
            if not isinstance(future.exception(), BrokenExecutor):
                self._idle.append(worker)
                return future.result()
        raise ExpansionError(
            f"Its worker process died {_ATTEMPTS} times. If memory ran out, use fewer workers."
        )
