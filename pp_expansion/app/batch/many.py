"""`plan_many`: hand studies to workers, and collect and save their results as they come."""

from __future__ import annotations

import os
import queue
import tempfile
import time
import warnings
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import loky

from pp_expansion.app.batch import arguments
from pp_expansion.app.batch.job import Answer, pack, unpack, work
from pp_expansion.app.batch.pool import LocalPool, stop_if_importing_main
from pp_expansion.app.batch.results import Batch, message_of, status_of, tally
from pp_expansion.app.batch.resume import fingerprint, folder_names, saved_result
from pp_expansion.core.errors import ExpansionError, InvalidInput
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.core.wording import money
from pp_expansion.present.folder import files_to_replace, store
from pp_expansion.solve.warm_up import compile_kernels
from pp_expansion.study.result import Result

_LONGEST_MESSAGE = 160


def plan_many(
    studies: Mapping[Any, arguments.Source] | Iterable[arguments.Source],
    executor: Any = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    progress: bool = True,
    **plan_options: Any,
) -> Batch:
    """Plan many studies side by side. One that fails does not stop the others, and no net is changed.

    Ctrl-C returns what has finished.

    Parameters
    ----------
    studies : mapping or list
        Each study is a pair ``(net, horizon)`` or the path of a study folder. In a list, a folder goes by
        its own name and a pair by its position.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Where to plan; it is left open. By default, in processes on this computer.
        ``pip install "pp_expansion[dask]"`` installs Dask.
    folder : str or path, optional
        Each result is saved in a folder under this one as it finishes. A later call plans only the
        studies that failed, or whose net, horizon or options have changed.
    workers : int, optional
        The number of local processes. By default one per core.
    progress : bool
        Whether to print a line as each study ends.
    **plan_options
        For `plan`, such as ``time_limit_s``, which is per study.

    Returns
    -------
    Batch
        A mapping of each name to its Result or its error, with a table ``.summary``. For draws of one grid,
        ``.spread()`` gives the range of the cost and the investments that they share.

    Raises
    ------
    InvalidInput
        If an argument is faulty. The faults of a single study are returned, not raised.
    """
    stop_if_importing_main()
    named = arguments.named_studies(studies)
    arguments.check_arguments(executor, folder, workers, plan_options)
    run = _Run(named, None if folder is None else Path(folder), arguments.reusable(plan_options), progress)
    with suppress(KeyboardInterrupt):
        if executor is not None:
            # A process pool breaks as a whole when one process dies. What it leaves is planned below.
            run.plan_on(arguments.as_executor(executor), may_break=isinstance(executor, ProcessPoolExecutor))
        if left := len(named) - len(run.outcomes):
            with LocalPool(min(int(workers or loky.cpu_count()), left)) as pool:
                run.plan_on(pool, may_break=False)
    return run.finish()


class _Run:
    def __init__(
        self, studies: dict[Hashable, Any], folder: Path | None, options: dict[str, Any], progress: bool
    ) -> None:
        self.outcomes: dict[Hashable, Result | Exception] = {}
        self._studies, self._options, self._progress = studies, options, progress
        self._folders: dict[Hashable, Path] = {}
        self._resumed: set[Hashable] = set()
        self._saved: set[Hashable] = set()
        self._started = time.monotonic()
        if folder is not None:
            _make_writable(folder)
            self._folders = {name: folder / safe for name, safe in folder_names(studies).items()}

    def plan_on(self, executor: Executor, may_break: bool) -> None:
        """Plan the studies that have no outcome. If the executor `may_break` and does, some are left so."""
        running: dict[Future, Hashable] = {}
        done: queue.SimpleQueue[Future] = queue.SimpleQueue()

        def fail(name: Hashable, error: Exception) -> None:
            if not (may_break and isinstance(error, BrokenExecutor)):
                self._record(name, error)

        def collect(future: Future) -> None:
            name = running.pop(future)
            try:
                answer = unpack(future.result())
            except Exception as error:
                fail(name, error)
            else:
                self._receive(name, answer)

        names = [name for name in self._studies if name not in self.outcomes]
        self._say(f"Planning {len(names)} {'study' if len(names) == 1 else 'studies'}")
        try:
            for name in names:
                try:
                    if job := self._prepare(name):
                        running[future := executor.submit(work, job)] = name
                        future.add_done_callback(done.put)
                except Exception as error:
                    fail(name, error)
                while not done.empty():
                    collect(done.get())
            while running:
                # On Windows, Ctrl-C cannot end a wait that has no timeout.
                with suppress(queue.Empty):
                    collect(done.get(timeout=0.5))
        finally:
            for future in running:
                future.cancel()

    def finish(self) -> Batch:
        stopped = "Stopped by Ctrl-C before it was planned."
        outcomes = {name: self.outcomes.get(name, ExpansionError(stopped)) for name in self._studies}
        ending = "Done" if len(self.outcomes) == len(outcomes) else "Stopped by Ctrl-C"
        self._say(f"{ending} after {time.monotonic() - self._started:.0f} s: {tally(outcomes.values())}")
        return Batch(outcomes, self._resumed, {name: self._folders[name] for name in self._saved})

    def _prepare(self, name: Hashable) -> bytes | None:
        """Return the study's job, or None if its saved result still holds."""
        net, horizon = arguments.open_study(self._studies[name])
        digest = None
        if folder := self._folders.get(name):
            digest = fingerprint(net, horizon, self._options)
            if result := saved_result(folder, digest):
                self._resumed.add(name)
                self._saved.add(name)
                self._record(name, result)
                return None
            files_to_replace(folder, overwrite=True)
        # Fill numba's cache, so that the workers read it instead of each compiling the same.
        compile_kernels(self._progress)
        return pack(net, horizon, self._options, digest)

    def _receive(self, name: Hashable, answer: Answer) -> None:
        self.outcomes[name] = answer.outcome
        fault = answer.files if isinstance(answer.files, Exception) else None
        if isinstance(answer.files, dict):
            try:
                with uninterrupted():
                    store(answer.files, self._folders[name], overwrite=True)
                    self._saved.add(name)
            except InvalidInput as error:
                fault = error
        if fault:
            warnings.warn(f"{name} was planned, but not saved. {message_of(fault)}", stacklevel=5)
        self._record(name, answer.outcome)

    def _record(self, name: Hashable, outcome: Result | Exception) -> None:
        self.outcomes[name] = outcome
        if isinstance(outcome, Result):
            when = "saved earlier" if name in self._resumed else f"{outcome.seconds:.1f} s"
            detail = f"cost {money(outcome.cost)} ({when})"
        else:
            detail = " ".join(message_of(outcome).split())
            detail = detail[:_LONGEST_MESSAGE] + "..." * (len(detail) > _LONGEST_MESSAGE)
        total = str(len(self._studies))
        self._say(f"{len(self.outcomes):{len(total)}}/{total}  {name}: {status_of(outcome)}, {detail}")

    def _say(self, line: str) -> None:
        if self._progress:
            print(line, flush=True)


def _make_writable(folder: Path) -> None:
    """Find out before hours of planning, not after."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InvalidInput(
            f"{folder}: cannot be written ({error.strerror}). Choose another folder."
        ) from error
