"""How the kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# No kernel allocates, so reference counting is off; it would otherwise take most of the time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "arcp"}, "no_cfunc_wrapper": True}

as_int: Any = np.int64
"""Widens an argument inside a kernel. numba would compile the callee again for a constant or an int32."""
as_flag: Any = np.bool_
"""The same for True and False."""


def kernel(function: F) -> F:
    """Compile a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def entry(function: F) -> F:
    """Compile a function that Python calls. It lets other threads run, and is cached on disk where possible."""
    name = function.__qualname__
    try:
        # numba names the cache file after the function, and watches no source but the function's own file.
        function.__qualname__ = f"{name}_{sources_digest(function.__module__)}"
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except (OSError, RuntimeError):  # the sources cannot be read, or no folder can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)
    for path in Path(compiled.stats.cache_path).glob(f"{function.__module__.split('.')[-1]}.{name}_*.nb?"):
        if function.__qualname__ not in path.name:
            with contextlib.suppress(OSError):
                path.unlink()
    return compiled


def sources_digest(module: str) -> str:
    """Digest a module's source, and that of every module of its package that it imports, however indirectly."""
    imports = re.compile(rf"^from ({module.split('.')[0]}[\w.]*) import", re.MULTILINE)
    names, digest = [module], hashlib.sha256()
    for name in names:
        source = inspect.getsource(sys.modules[name])
        digest.update(source.encode())
        names += [other for other in dict.fromkeys(imports.findall(source)) if other not in names]
    return digest.hexdigest()[:16]
