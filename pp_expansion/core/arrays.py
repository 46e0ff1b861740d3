"""Bundles of arrays that kernels hand on by reference.

numba passes a named tuple by value, as seven or more machine words for each array in it. A bundle is passed as one
word: the address of a table that holds the address and the shape of each of its arrays. To make one, subclass
`Arrays` as a frozen dataclass. The rest of this module teaches numba to read a field from that table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Annotated, Any, cast, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.arrayobj import populate_array

# An array is declared with its dtype and its number of axes.
Ints = Annotated[np.ndarray, np.int64, 1]
Floats = Annotated[np.ndarray, np.float64, 1]
Flags = Annotated[np.ndarray, np.bool_, 1]
IntTable = Annotated[np.ndarray, np.int64, 2]
FloatTable = Annotated[np.ndarray, np.float64, 2]
FlagTable = Annotated[np.ndarray, np.bool_, 2]

_MACHINE_WORD = ir.IntType(64)
_SCALAR_TYPES = {int: types.int64, float: types.float64, bool: types.boolean}


@dataclass(frozen=True)
class Arrays:
    """Base of frozen dataclasses whose fields are declared arrays, floats or other bundles."""

    @cached_property
    def _table(self) -> np.ndarray:
        """Each field's address or value, and after an address the array's shape."""
        words: list[Any] = []
        for name, hint in _hints(type(self)).items():
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                assert (value.dtype, value.ndim) == hint.__metadata__ and value.flags.c_contiguous, name
                words += [value.ctypes.data, *value.shape]
            elif isinstance(value, Arrays):
                words.append(value.address)
            else:
                words.append(np.float64(value).view(np.int64))
        return np.array(words, np.int64)

    @cached_property
    def address(self) -> int:
        """The address of the table, which is all that a kernel receives."""
        return self._table.ctypes.data

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached table out, because the arrays of a copy have other addresses."""
        return {name: getattr(self, name) for name in _hints(type(self))}


_hints: Callable[[Any], dict[str, Any]] = cache(partial(get_type_hints, include_extras=True))


@cache
def numba_type(hint: Any) -> types.Type:
    """Return the type of a number, a declared array or a bundle."""
    if hasattr(hint, "__metadata__"):
        dtype, axes = hint.__metadata__
        return types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C")
    return _SCALAR_TYPES[hint] if hint in _SCALAR_TYPES else _BundleType(hint)


class _BundleType(types.Type):
    """numba's type for one subclass of `Arrays`."""

    def __init__(self, bundle: Any) -> None:
        self.bundle = bundle
        super().__init__(f"{bundle.__module__}.{bundle.__name__}")


@cache
def _members(bundle: Any) -> dict[str, tuple[int, types.Type]]:
    """Return each field's offset in the table, and its type."""
    members = {}
    offset = 0
    for name, hint in _hints(bundle).items():
        if hint in _SCALAR_TYPES and hint is not float:
            raise TypeError(
                f"{bundle.__name__}.{name} must be a float, since a bundle holds no other scalars."
            )
        member_type = numba_type(hint)
        members[name] = (offset, member_type)
        offset += 1 + getattr(member_type, "ndim", 0)
    return members


register_model(_BundleType)(models.OpaqueModel)
typeof_impl.register(Arrays)(lambda value, _: numba_type(cast(Any, type(value))))


@infer_getattr
class _MemberTyping(AttributeTemplate):
    """Tells numba the type of `bundle.field`."""

    key = _BundleType

    def generic_resolve(self, bundle_type: _BundleType, name: str) -> types.Type | None:
        return _members(bundle_type.bundle).get(name, (0, None))[1]


@lower_getattr_generic(_BundleType)
def _load_member(context: Any, builder: Any, bundle_type: _BundleType, table: Any, name: str) -> Any:
    """Emit the code of `bundle.field`. The table never changes, so LLVM may move its loads out of loops."""
    start, member_type = _members(bundle_type.bundle)[name]

    def word(offset: int) -> Any:
        pointer = builder.gep(
            builder.bitcast(table, _MACHINE_WORD.as_pointer()), [_MACHINE_WORD(start + offset)]
        )
        loaded = builder.load(pointer)
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if isinstance(member_type, _BundleType):
        return builder.inttoptr(word(0), cgutils.voidptr_t)
    if not isinstance(member_type, types.Array):
        return builder.bitcast(word(0), ir.DoubleType())
    shape = [word(1 + axis) for axis in range(member_type.ndim)]
    item_size = _MACHINE_WORD(context.get_abi_sizeof(context.get_data_type(member_type.dtype)))
    strides = [item_size]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(member_type)(context, builder)
    populate_array(array, builder.inttoptr(word(0), array.data.type), shape, strides, item_size, meminfo=None)
    return array._getvalue()  # noqa: SLF001


@unbox(_BundleType)
def _unbox(bundle_type: _BundleType, value: Any, wrapper: Any) -> NativeValue:
    """Turn a bundle that Python passes to a part into the address of its table."""
    address = wrapper.pyapi.object_getattr_string(value, "address")
    table = wrapper.pyapi.long_as_voidptr(address)
    wrapper.pyapi.decref(address)
    return NativeValue(table)
