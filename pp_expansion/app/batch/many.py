"""`plan_many`: hand studies to workers, and collect and save their results as they come.

`workers.py` has the side of the workers, `resume.py` recognises saved results, and `results.py` holds the outcomes.
"""

from __future__ import annotations

import inspect
import os
import queue
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import loky
from pandapower import pandapowerNet

from pp_expansion.app.batch.results import Batch, count_statuses, message_of, status_of
from pp_expansion.app.batch.resume import fingerprint, folder_names, saved_result
from pp_expansion.app.batch.workers import Answer, LocalPool, pack, stop_if_importing_main, unpack, work
from pp_expansion.core.errors import ExpansionError, Faults, InvalidInput, is_whole, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.core.wording import money
from pp_expansion.files.study import read_study
from pp_expansion.present.folder import files_to_replace, store_result
from pp_expansion.solve.entry import compile_kernels
from pp_expansion.study.planning import plan
from pp_expansion.study.result import Result

_LONGEST_MESSAGE = 160
"""An error is cut to so many characters in a line of progress."""
_POLL_S = 0.5
"""The longest single wait for a worker. On Windows, Ctrl-C cannot end a wait that has no timeout."""

Source = tuple[pandapowerNet, Horizon] | str | os.PathLike[str]
"""A study as the user gives it: a net with its horizon, or the path of a study folder."""


def plan_many(
    studies: Mapping[Any, Source] | Iterable[Source],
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
    named = _named_studies(studies)
    _check_arguments(executor, folder, workers, plan_options)
    run = _BatchRun(
        named, None if folder is None else Path(folder), _reusable_options(plan_options), progress
    )
    with suppress(KeyboardInterrupt):
        if executor is not None:
            # A process pool breaks as a whole when one process dies. What it leaves is planned below.
            run.plan_on(_as_executor(executor), may_break=isinstance(executor, ProcessPoolExecutor))
        n_left = len(named) - len(run.outcomes)
        if n_left:
            with LocalPool(min(int(workers or loky.cpu_count()), n_left)) as pool:
                run.plan_on(pool, may_break=False)
    return run.finish()


class _BatchRun:
    """The state of one call of `plan_many`: the outcome of each study so far, and where it is saved."""

    def __init__(
        self, studies: dict[Hashable, Any], folder: Path | None, options: dict[str, Any], progress: bool
    ) -> None:
        self.outcomes: dict[Hashable, Result | Exception] = {}
        self._studies = studies
        self._options = options
        self._progress = progress
        self._folders: dict[Hashable, Path] = {}
        self._resumed: set[Hashable] = set()  # read from an earlier call's folder
        self._saved: set[Hashable] = set()  # in their folder, from this call or an earlier one
        self._started = time.monotonic()
        if folder is not None:
            _make_writable(folder)
            self._folders = {name: folder / safe for name, safe in folder_names(studies).items()}

    def plan_on(self, executor: Executor, may_break: bool) -> None:
        """Plan the studies that have no outcome yet.

        If the executor `may_break` and does, the studies that it loses stay without an outcome.
        """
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
                    job = self._prepare(name)
                    if job:
                        future = executor.submit(work, job)
                        running[future] = name
                        future.add_done_callback(done.put)
                except Exception as error:
                    fail(name, error)
                while not done.empty():
                    collect(done.get())
            while running:
                with suppress(queue.Empty):
                    collect(done.get(timeout=_POLL_S))
        finally:
            for future in running:
                future.cancel()

    def finish(self) -> Batch:
        """Return the Batch. A study that Ctrl-C has left without an outcome gets an error."""
        stopped = "Stopped by Ctrl-C before it was planned."
        outcomes = {name: self.outcomes.get(name, ExpansionError(stopped)) for name in self._studies}
        ending = "Done" if len(self.outcomes) == len(outcomes) else "Stopped by Ctrl-C"
        self._say(
            f"{ending} after {time.monotonic() - self._started:.0f} s: {count_statuses(outcomes.values())}"
        )
        return Batch(outcomes, self._resumed, {name: self._folders[name] for name in self._saved})

    def _prepare(self, name: Hashable) -> bytes | None:
        """Return the study's job, or None if its saved result still holds."""
        net, horizon = _open_study(self._studies[name])
        digest = None
        folder = self._folders.get(name)
        if folder:
            digest = fingerprint(net, horizon, self._options)
            result = saved_result(folder, digest)
            if result:
                self._resumed.add(name)
                self._saved.add(name)
                self._record(name, result)
                return None
            files_to_replace(folder, overwrite=True)  # raises now if the result could not be saved there
        # Fill numba's cache, so that the workers read it instead of each compiling the same.
        compile_kernels(self._progress)
        return pack(net, horizon, self._options, digest)

    def _receive(self, name: Hashable, answer: Answer) -> None:
        """Record a worker's answer, and save its files. A result that cannot be saved is still returned."""
        self.outcomes[name] = answer.outcome
        fault = answer.files if isinstance(answer.files, Exception) else None
        if isinstance(answer.files, dict):
            try:
                with uninterrupted():
                    store_result(answer.files, self._folders[name], overwrite=True)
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
            if len(detail) > _LONGEST_MESSAGE:
                detail = detail[:_LONGEST_MESSAGE] + "..."
        total = str(len(self._studies))
        self._say(f"{len(self.outcomes):{len(total)}}/{total}  {name}: {status_of(outcome)}, {detail}")

    def _say(self, line: str) -> None:
        if self._progress:
            print(line, flush=True)


def _make_writable(folder: Path) -> None:
    """Make the folder and try to write into it, so that a fault shows before hours of planning."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InvalidInput(
            f"{folder}: cannot be written ({error.strerror}). Choose another folder."
        ) from error


def _named_studies(studies: Mapping[Any, Source] | Iterable[Source]) -> dict[Hashable, Source]:
    """Return the studies by name. In a list, a folder goes by its name and a pair by its position."""
    if _is_pair(studies) or isinstance(studies, pandapowerNet | str) or not isinstance(studies, Iterable):
        raise InvalidInput(
            'studies must be a list or a mapping of studies, such as {"north": (net, horizon), "south": '
            '"studies/south"}. For a single study, use plan.'
        )
    if isinstance(studies, Mapping):
        return dict(studies)
    pairs: list[tuple[Hashable, Source]] = []
    for position, study in enumerate(studies):
        name = Path(os.path.abspath(study)).name if isinstance(study, str | os.PathLike) else position
        pairs.append((name, study))
    uses = Counter(name for name, _ in pairs)
    repeated = [name for name, count in uses.items() if count > 1]
    if repeated:
        raise InvalidInput(
            f"studies: several folders are called {listing(repeated)}. Pass a mapping of name to folder."
        )
    return dict(pairs)


def _open_study(study: Any) -> tuple[pandapowerNet, Horizon]:
    if isinstance(study, str | os.PathLike):
        return read_study(study)
    if not _is_pair(study):
        raise InvalidInput("A study must be a pair (net, horizon), or the path of a study folder.")
    return study[0], study[1]


def _is_pair(study: Any) -> bool:
    return (
        isinstance(study, tuple | list)
        and len(study) == 2
        and isinstance(study[0], pandapowerNet)
        and isinstance(study[1], Horizon)
    )


def _check_arguments(executor: Any, folder: Any, workers: Any, options: Mapping[str, Any]) -> None:
    """Raise all faults of the arguments of `plan_many` together."""
    faults = Faults()
    known = [
        name
        for name, parameter in inspect.signature(plan).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name != "inplace"
    ]
    for name in options:
        if name == "inplace":
            faults.add(name, None, "is not an option here. The nets are never changed; use result.net(year).")
        elif name not in known:
            faults.add(name, None, f"is not an option here.{suggestion(name, [*known, 'workers'])}")
    if executor is not None and not hasattr(executor, "submit"):
        faults.add(
            "executor",
            None,
            f"must be a concurrent.futures executor or a dask.distributed.Client, not {executor!r}. For a "
            'number of local processes pass workers=; for Dask, pip install "pp_expansion[dask]".',
        )
    if workers is not None and executor is not None:
        faults.add(
            "workers", None, "counts local processes, and an executor has its own. Give one of the two."
        )
    elif workers is not None and (not is_whole(workers) or workers < 1):
        faults.add("workers", None, f"must be a whole number of 1 or more, not {workers!r}.")
    if folder is not None and (not isinstance(folder, str | os.PathLike) or Path(folder).is_file()):
        faults.add("folder", None, f"must be the path of a folder, which {folder} is not.")
    faults.raise_any()


def _reusable_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with iterators as lists, which every study can read, and sets in a fixed order."""
    reusable = dict(options)
    for name, value in options.items():
        if isinstance(value, set | frozenset):
            reusable[name] = sorted(value, key=str)
        elif isinstance(value, Iterator):
            reusable[name] = list(value)
    return reusable


def _as_executor(executor: Any) -> Executor:
    """Return a standard executor, also for a Dask client. Without ``pure=False`` Dask would merge equal studies."""
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
