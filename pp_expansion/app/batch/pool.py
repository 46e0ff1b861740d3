"""Local worker processes. Unlike in a ProcessPoolExecutor, the death of one costs only its own task."""

from __future__ import annotations

import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from multiprocessing.connection import Connection, wait
from typing import Any

from pp_expansion.core.errors import ExpansionError

_ATTEMPTS = 2
_UNGUARDED = 86
"""Exit code of a worker whose import of the main script led back to `plan_many`."""
_GUARD_HELP = """\
Each worker process starts by importing your script, and so reached this call again. Put the script's work \
under a guard:

    if __name__ == "__main__":
        results = ppe.plan_many(studies)

The same goes for sweep. Notebooks need no guard."""


class CannotStart(ExpansionError):
    """No worker process can be started, so no study can be planned."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stop_if_importing_main() -> None:
    """End a new process that is running the unguarded script of its parent."""
    process = multiprocessing.current_process()
    # multiprocessing sets this flag while it imports the main module, and has no public way to ask.
    if getattr(process, "_inheriting", False):
        raise SystemExit(_UNGUARDED if process.name == __name__ else _GUARD_HELP)


class LocalPool(Executor):
    """Runs each task in one of `size` spawned processes, and once more in a new one if that dies."""

    def __init__(self, size: int) -> None:
        self._threads = ThreadPoolExecutor(size, "pp_expansion pool")
        self._workers = [_Worker() for _ in range(size)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        return self._threads.submit(self._call, (fn, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """End the workers at once, whatever they are doing."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.retire()
        self._threads.shutdown()
        for worker in self._workers:
            worker.reap()

    def _call(self, task: tuple) -> Any:
        worker = self._idle.get()
        try:
            return worker.call(task)
        finally:
            self._idle.put(worker)


class _Worker:
    """A place for one process, which is started when it is needed."""

    def __init__(self) -> None:
        self._lock, self._retired = threading.Lock(), False
        self._process: Any = None
        self._pipe: Any = None

    def call(self, task: tuple) -> Any:
        for _ in range(_ATTEMPTS):
            ready = self._process is not None
            try:
                if not ready:
                    self._start()
                    ready = self._pipe.recv()
                self._pipe.send(task)
                return self._pipe.recv()
            except (EOFError, OSError):
                if self._process is None:
                    raise
                code = self.reap()
            if code == _UNGUARDED:
                raise CannotStart(_GUARD_HELP)
            if not ready and code == 1:
                raise CannotStart(
                    "A worker process failed while starting, and printed why. Workers import the main "
                    'script, so it must be a file, with its work under if __name__ == "__main__":.'
                )
        raise ExpansionError(
            f"Its worker process died {_ATTEMPTS} times, last with exit code {code}. "
            "If memory ran out, use fewer workers."
        )

    def retire(self) -> None:
        with self._lock:
            self._retired = True
            if self._process is not None:
                self._process.kill()

    def reap(self) -> int | None:
        """Clear away a process that has ended, and return its exit code."""
        if self._process is None:
            return None
        wait([self._process.sentinel], 5)
        with self._lock:
            process, self._process = self._process, None
        process.kill()
        process.join()
        self._pipe.close()
        return process.exitcode

    def _start(self) -> None:
        # A fork would inherit the locks of the solver's threads without the threads.
        context = multiprocessing.get_context("spawn")
        with self._lock:
            if self._retired:
                raise ExpansionError("The workers were stopped.")
            self._pipe, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), name=__name__)
            with theirs:
                process.start()
            self._process = process


def _serve(pipe: Connection) -> None:
    # Ctrl-C reaches every process of a terminal. A worker that took it would pass off a plan cut short.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    pipe.send(True)
    while True:
        try:
            function, args, kwargs = pipe.recv()
        except EOFError:
            return
        pipe.send(function(*args, **kwargs))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
