"""Compiles, caches and loads the numba kernels.

numba compiles a function together with all that it calls. So the kernels are cut into *parts*, which call each other
through pointers. A part is compiled once, and only for a study that needs it. `load_parts` loads the parts of a study
from the disk cache, and compiles the missing ones on several cores.
"""

from __future__ import annotations

import hashlib
import importlib
import inspect
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import llvmlite.binding
import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, is_jitted, typeof_impl

from pp_expansion.core.arrays import numba_type
from pp_expansion.core.clock import paused

F = TypeVar("F", bound=Callable[..., Any])

# No kernel allocates, so reference counting is off; it would otherwise take most of the time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "arcp"}, "no_cfunc_wrapper": True}

_DIGEST_LENGTH = 16
"""Hexadecimal digits of the digest in the name of a cache file."""

as_int: Any = np.int64
"""Widens an argument inside a kernel. numba would compile the callee again for a constant or an int32."""
as_flag: Any = np.bool_
"""Widens True or False inside a kernel, for which numba would also compile the callee again."""


def kernel(function: F) -> F:
    """Compile a function into each part that calls it."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def part(function: F) -> F:
    """Compile a function on its own, for the types that it declares. It can be called once it is loaded."""
    return cast(F, Part(function, lambda subject: True))


def part_if(is_needed: Callable[[Any], Any]) -> Callable[[F], F]:
    """Make a part that is called, and therefore loaded, only where `is_needed` holds for the Problem."""
    return cast(Callable[[F], F], partial(Part, is_needed=is_needed))


class Part:
    """A separately compiled function. It releases the GIL, and is cached on disk where possible.

    Python calls it like a function. Another part calls it through a pointer, which `load` fills in.
    """

    def __init__(self, function: Any, is_needed: Callable[[Any], Any]) -> None:
        self.function = function
        self.is_needed = is_needed
        self.name = f"{function.__module__}.{function.__name__}"
        self._pointer = np.zeros(1, np.int64)
        llvmlite.binding.add_symbol(self.name, self._pointer.ctypes.data)

    def __call__(self, *arguments: Any) -> Any:
        assert self.is_loaded, f"{self.name} is not loaded."
        return self._compiled(*arguments)

    @property
    def is_loaded(self) -> bool:
        return bool(self._pointer[0])

    @cached_property
    def _compiled(self) -> Any:
        """numba's dispatcher for the function."""
        try:
            # numba names the cache file after the function, and watches no source but the function's own file.
            self.function.__qualname__ = (
                f"{self.function.__name__}_{sources_digest(self.function.__module__)}"
            )
            return numba.njit(cache=True, nogil=True, **_OPTIONS)(self.function)
        except (OSError, RuntimeError):  # the sources cannot be read, or no folder can be written
            return numba.njit(nogil=True, **_OPTIONS)(self.function)

    @property
    def has_cache(self) -> bool:
        """Whether numba has a folder in which to cache this part."""
        return self._compiled.stats.cache_path is not None

    @property
    def is_cached(self) -> bool:
        """Whether the cache holds code for today's sources. numba drops what is older than the function's file."""
        source = Path(inspect.getfile(self.function))
        current = [path for path in self._cache_files() if self._is_current(path)]
        return any(path.stat().st_mtime >= source.stat().st_mtime for path in current)

    def _cache_files(self) -> list[Path]:
        """Return the cache files of this part, those of earlier sources included."""
        if not self.has_cache:
            return []
        module = self.function.__module__.split(".")[-1]
        pattern = f"{module}.{self.function.__name__}_{'?' * _DIGEST_LENGTH}-*.nb?"
        return list(Path(self._compiled.stats.cache_path).glob(pattern))

    def _is_current(self, path: Path) -> bool:
        return self.function.__qualname__ in path.name

    @cached_property
    def _signature(self) -> Any:
        *arguments, returned = get_type_hints(self.function, include_extras=True).values()
        return_type = types.none if returned is type(None) else numba_type(returned)
        return return_type(*map(numba_type, arguments))

    def load(self) -> None:
        """Compile the part or read it from the cache, set its pointer, and delete its stale cache files."""
        if self.is_loaded:
            return
        self._compiled.compile(self._signature)
        (overload,) = self._compiled.overloads.values()
        self._pointer[0] = overload.library.get_pointer_to_function(overload.fndesc.llvm_func_name)
        self._compiled.disable_compile()
        for path in self._cache_files():
            if not self._is_current(path):
                with suppress(OSError):
                    path.unlink()

    @cached_property
    def _functions(self) -> list[Any]:
        """The part's Python function, and those of all kernels that are compiled into it."""
        functions = [self.function]
        for function in functions:  # the list grows while it is read
            kernels = [value.py_func for value in _globals_used_by(function) if is_jitted(value)]
            functions += [callee for callee in kernels if callee not in functions]
        return functions

    @cached_property
    def callees(self) -> list[Part]:
        """The parts that this one calls, directly or from one of its kernels."""
        used = (value for function in self._functions for value in _globals_used_by(function))
        return [value for value in used if isinstance(value, Part)]

    @property
    def size(self) -> int:
        """The length of the bytecode, as an estimate of the time to compile it."""
        return sum(len(function.__code__.co_code) for function in self._functions)

    @cached_property
    def stub(self) -> Any:
        """The intrinsic that a kernel calls in place of this part. It jumps through the part's pointer."""
        signature = self._signature
        name = self.name

        def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            convention = context.call_conv
            module = builder.module
            pointer = convention.get_function_type(signature.return_type, signature.args).as_pointer()
            callee = builder.load(
                module.globals.get(name) or cgutils.add_global_variable(module, pointer, name)
            )
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, callee)):
                convention.return_user_exc(builder, AssertionError, (f"{name} is not loaded.",))
            status, value = convention.call_function(
                builder, callee, signature.return_type, signature.args, arguments
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        def typed(*_: Any) -> Any:
            return signature, call

        parameters = inspect.signature(self.function).parameters.values()
        context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        typed.__signature__ = inspect.Signature([context, *parameters])  # type: ignore[attr-defined]
        return intrinsic(typed)


@typeof_impl.register(Part)
def _typed_as_its_stub(called_part: Part, _: Any) -> Any:
    registry = numba.core.registry.cpu_target.typing_context
    stub = called_part.stub
    registry.refresh()
    return registry.resolve_value_type(stub)


def _globals_used_by(function: Any) -> Iterator[Any]:
    return (function.__globals__.get(name) for name in function.__code__.co_names)


@cache
def sources_digest(module: str) -> str:
    """Digest a module's source, and that of every module of its package that it imports, however indirectly."""
    imports = re.compile(rf"^from ({module.split('.')[0]}[\w.]*) import", re.MULTILINE)
    names = [module]
    digest = hashlib.sha256(numba.__version__.encode())
    for name in names:
        source = inspect.getsource(sys.modules[name])
        digest.update(source.encode())
        names += [other for other in dict.fromkeys(imports.findall(source)) if other not in names]
    return digest.hexdigest()[:_DIGEST_LENGTH]


_MAX_SUBPROCESSES = 3
"""The most processes that compile beside this one. With more, the largest part alone decides the time."""
_SUBPROCESS_CODE = """
import sys, types
package = sys.modules[{package!r}] = types.ModuleType({package!r})  # its __init__ would import pandapower
package.__path__ = [{folder!r}]
from {module} import compile_unclaimed
compile_unclaimed(sys.argv[1], sys.argv[2:])
"""
_LOAD_LOCK = threading.Lock()


def load_parts(entries: Iterable[Any], subject: Any = None, announce: bool = False) -> None:
    """Load the parts `entries`, and the parts that they call for the Problem `subject`, or for any if that is None.

    The clock stops while something is compiled. With `announce`, a line tells the user of that.
    """
    needed = _with_callees(entries, subject)
    if all(entry.is_loaded for entry in needed):
        return
    with _LOAD_LOCK, ExitStack() as stack:
        missing = [entry for entry in needed if not entry.is_loaded and not entry.is_cached]
        if missing:
            stack.enter_context(paused())
            if announce:
                print("Compiling what this study needs. That is done once after installing.", flush=True)
            _compile(sorted(missing, key=lambda entry: -entry.size))
        for entry in needed:
            entry.load()


def _with_callees(entries: Iterable[Part], subject: Any) -> list[Part]:
    needed = list(entries)
    for caller in needed:  # the list grows while it is read
        for callee in caller.callees:
            if callee not in needed and (callee.is_loaded or subject is None or callee.is_needed(subject)):
                needed.append(callee)
    return needed


def _compile(parts: list[Part]) -> None:
    """Fill the cache, here and in subprocesses. What a subprocess fails to compile is compiled when it is loaded."""
    can_share = all(entry.has_cache for entry in parts) and not getattr(sys, "frozen", False)
    n_processes = min(cores() - 1, len(parts) - 1, _MAX_SUBPROCESSES) if can_share else 0
    package = __name__.split(".")[0]
    names = [entry.name for entry in parts]
    code = _SUBPROCESS_CODE.format(package=package, folder=str(Path(__file__).parents[1]), module=__name__)
    processes = []
    with suppress(OSError), tempfile.TemporaryDirectory() as claims:
        try:
            for _ in range(n_processes):
                command = [sys.executable, "-P", "-c", code, claims, *names]
                processes.append(
                    subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                )
            compile_unclaimed(claims, names)
            for process in processes:
                process.wait()
        finally:
            for process in processes:
                process.kill()
                process.wait()


def compile_unclaimed(claims: str, names: list[str]) -> None:
    """Compile each named part for which no other process has left a file in the folder `claims`."""
    for name in names:
        with suppress(FileExistsError):
            Path(claims, name).touch(exist_ok=False)
            module, _, function = name.rpartition(".")
            claimed: Part = getattr(importlib.import_module(module), function)
            claimed.load()


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
