"""Local worker processes. Each is a loky executor of its own, so the death of one costs only its own task."""

from __future__ import annotations

import multiprocessing
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import loky

from pp_expansion.core.errors import ExpansionError

_ATTEMPTS = 2
_IDLE_S = 30
"""After which a worker ends by itself, as it must if the program that started it was killed."""


def stop_if_importing_main() -> None:
    """End a process of the user's own pool that is running the unguarded script of its parent."""
    # multiprocessing sets this flag while it imports the main module, and has no public way to ask.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit('Each worker imports your script, so put its work under if __name__ == "__main__":')


class LocalPool(Executor):
    """Runs each task in one of `size` processes, and once more in a new one if that dies."""

    def __init__(self, size: int) -> None:
        self._threads, self._is_stopped = ThreadPoolExecutor(size, "pp_expansion pool"), False
        self._lock, self._workers, self._idle = threading.Lock(), list[Any](), list[Any]()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        return self._threads.submit(self._call, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """End the workers. Those that are busy are killed."""
        with self._lock:
            self._is_stopped = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        with ThreadPoolExecutor() as threads:  # each takes a second or two to end
            for worker in self._workers:
                threads.submit(worker.shutdown, kill_workers=worker not in self._idle)
        self._threads.shutdown()

    def _call(self, fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        for _ in range(_ATTEMPTS):
            with self._lock:
                if self._is_stopped:
                    raise ExpansionError("The workers were stopped.")
                if not self._idle:
                    # Ctrl-C reaches every process of a terminal. A worker that took it would pass off a plan cut short.
                    deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
                    self._workers.append(loky.ProcessPoolExecutor(1, timeout=_IDLE_S, **deaf))
                worker = self._idle.pop() if self._idle else self._workers[-1]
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
