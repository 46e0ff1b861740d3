"""How the kernels are compiled and cached.

numba compiles a function together with all that it calls. So the kernels are cut into *parts*, which call each other
through pointers. A part is compiled once, on any core, and only for a study that needs it.
"""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import llvmlite.binding
import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, is_jitted, typeof_impl

from pp_expansion.core.arrays import numba_type

F = TypeVar("F", bound=Callable[..., Any])

# No kernel allocates, so reference counting is off; it would otherwise take most of the time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "arcp"}, "no_cfunc_wrapper": True}

_DIGITS = 16
"""Of the digest in the name of a cache file."""

as_int: Any = np.int64
"""Widens an argument inside a kernel. numba would compile the callee again for a constant or an int32."""
as_flag: Any = np.bool_
"""The same for True and False."""


def kernel(function: F) -> F:
    """Compile a function into each part that calls it."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def part(function: F) -> F:
    """Compile a function on its own, for the types that it declares. It can be called once it is loaded."""
    return cast(F, Part(function, lambda subject: True))


def part_if(is_needed: Callable[[Any], Any]) -> Callable[[F], F]:
    """The same for one that is called only where `is_needed` holds for the Problem."""
    return cast(Callable[[F], F], partial(Part, is_needed=is_needed))


class Part:
    """It lets other threads run, and is cached on disk where possible."""

    def __init__(self, function: Any, is_needed: Callable[[Any], Any]) -> None:
        self.function, self.is_needed = function, is_needed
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
        return self._compiled.stats.cache_path is not None

    @property
    def is_cached(self) -> bool:
        """numba drops what is older than the function's own file."""
        current = [path for path in self._cache_files() if self._is_current(path)]
        return any(
            path.stat().st_mtime >= Path(inspect.getfile(self.function)).stat().st_mtime for path in current
        )

    def _cache_files(self) -> list[Path]:
        pattern = f"{self.function.__module__.split('.')[-1]}.{self.function.__name__}_{'?' * _DIGITS}-*.nb?"
        return list(Path(self._compiled.stats.cache_path).glob(pattern)) if self.has_cache else []

    def _is_current(self, path: Path) -> bool:
        return self.function.__qualname__ in path.name

    @cached_property
    def _signature(self) -> Any:
        *arguments, returned = get_type_hints(self.function, include_extras=True).values()
        return (types.none if returned is type(None) else numba_type(returned))(*map(numba_type, arguments))

    def load(self) -> None:
        """Compile it, unless it is in the cache."""
        if self.is_loaded:
            return
        self._compiled.compile(self._signature)
        (found,) = self._compiled.overloads.values()
        self._pointer[0] = found.library.get_pointer_to_function(found.fndesc.llvm_func_name)
        self._compiled.disable_compile()
        for path in self._cache_files():
            if not self._is_current(path):
                with contextlib.suppress(OSError):
                    path.unlink()

    @cached_property
    def _functions(self) -> list[Any]:
        """Its own, and those of the kernels that are compiled into it."""
        found = [self.function]
        for function in found:
            found += [
                own.py_func for own in _named_in(function) if is_jitted(own) and own.py_func not in found
            ]
        return found

    @cached_property
    def callees(self) -> list[Part]:
        return [own for function in self._functions for own in _named_in(function) if isinstance(own, Part)]

    @property
    def size(self) -> int:
        """What the time to compile it goes with."""
        return sum(len(function.__code__.co_code) for function in self._functions)

    @cached_property
    def stub(self) -> Any:
        """What a kernel calls in its place."""
        signature, name = self._signature, self.name

        def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            convention, module = context.call_conv, builder.module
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

        own = inspect.signature(self.function).parameters.values()
        context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        typed.__signature__ = inspect.Signature([context, *own])  # type: ignore[attr-defined]
        return intrinsic(typed)


@typeof_impl.register(Part)
def _typed_as_its_stub(own: Part, _: Any) -> Any:
    registry = numba.core.registry.cpu_target.typing_context
    stub = own.stub
    registry.refresh()
    return registry.resolve_value_type(stub)


def _named_in(function: Any) -> Iterator[Any]:
    return (function.__globals__.get(name) for name in function.__code__.co_names)


@cache
def sources_digest(module: str) -> str:
    """Digest a module's source, and that of every module of its package that it imports, however indirectly."""
    imports = re.compile(rf"^from ({module.split('.')[0]}[\w.]*) import", re.MULTILINE)
    names, digest = [module], hashlib.sha256(numba.__version__.encode())
    for name in names:
        source = inspect.getsource(sys.modules[name])
        digest.update(source.encode())
        names += [other for other in dict.fromkeys(imports.findall(source)) if other not in names]
    return digest.hexdigest()[:_DIGITS]
