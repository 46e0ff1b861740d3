"""Loads the compiled parts that a study needs, and compiles those that are missing on several cores."""

from __future__ import annotations

import importlib
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from pp_expansion.core import clock
from pp_expansion.core.compiling import Part

_MOST_HELPERS = 3
"""Processes beside this one. With more, the largest part alone decides the time."""
_HELPER = """
import sys, types
package = sys.modules[{package!r}] = types.ModuleType({package!r})  # its __init__ would import pandapower
package.__path__ = [{folder!r}]
from {module} import compile_unclaimed
compile_unclaimed(sys.argv[1], sys.argv[2:])
"""
_LOCK = threading.Lock()


def load_parts(entries: Iterable[Any], subject: Any = None, announce: bool = False) -> None:
    """Load these parts, and those that they call for a Problem; without one, all. The clock stops for compiling."""
    needed = list(entries)
    for own in needed:
        needed += [
            other
            for other in dict.fromkeys(own.callees)
            if other not in needed and (other.is_loaded or subject is None or other.is_needed(subject))
        ]
    if all(own.is_loaded for own in needed):
        return
    with _LOCK, ExitStack() as stack:
        if missing := [own for own in needed if not own.is_loaded and not own.is_cached]:
            stack.enter_context(clock.paused())
            if announce:
                print("Compiling what this study needs. That is done once after installing.", flush=True)
            _compile(sorted(missing, key=lambda own: -own.size))
        for own in needed:
            own.load()


def _compile(parts: list[Part]) -> None:
    """Fill the cache. What a helper fails to put there is compiled when it is loaded."""
    can_help = all(own.has_cache for own in parts) and not getattr(sys, "frozen", False)
    count = min(cores() - 1, len(parts) - 1, _MOST_HELPERS) if can_help else 0
    package, names = __name__.split(".")[0], [own.name for own in parts]
    code = _HELPER.format(package=package, folder=str(Path(__file__).parents[1]), module=__name__)
    helpers = []
    with suppress(OSError), tempfile.TemporaryDirectory() as claims:
        try:
            for _ in range(count):
                command = [sys.executable, "-P", "-c", code, claims, *names]
                helpers.append(
                    subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                )
            compile_unclaimed(claims, names)
            for helper in helpers:
                helper.wait()
        finally:
            for helper in helpers:
                helper.kill()
                helper.wait()


def compile_unclaimed(claims: str, names: list[str]) -> None:
    """Compile each named part for which no other process has left a file in the folder `claims`."""
    for name in names:
        with suppress(FileExistsError):
            Path(claims, name).touch(exist_ok=False)
            module, _, function = name.rpartition(".")
            own: Part = getattr(importlib.import_module(module), function)
            own.load()


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
