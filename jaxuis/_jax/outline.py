"""Traced code as a key for a cache, in a fraction of the time that lowering takes.

Equal outlines lower to the same module. The converse can fail, which only costs time.
It does for a `scan` in JAX 0.12, whose parameters may hold data and so are not kept.
"""

import enum
import hashlib
import struct
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# Their rules act only under a further transformation, and are new in every trace.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_EXACT_IN_PRINT = type(None), int, str, np.dtype, enum.Enum


class Outline(NamedTuple):
    """The digest of a text, and the objects that the text refers to by number."""

    digest: str
    others: tuple[Hashable, ...]


def outline(code: Jaxpr | ClosedJaxpr) -> Outline:
    """All that decides what the code computes. It keeps no code or data alive."""
    writer = _Writer()
    return Outline(writer.value(code), tuple(writer.others))


class _Writer:
    def __init__(self) -> None:
        self.others: list[Hashable] = []  # whatever text cannot describe
        self._texts: dict[int, tuple[Any, str]] = {}
        self._types: dict[Any, str] = {}

    def value(self, item: Any) -> str:
        if isinstance(item, _EXACT_IN_PRINT):
            return repr(item)
        if isinstance(item, (float, complex)):  # print options can hide digits
            return f"{item!r}{struct.pack('dd', item.real, item.imag).hex()}"
        if id(item) not in self._texts:  # kept, so that its id is not used again
            self._texts[id(item)] = item, self._describe(item)
        return self._texts[id(item)][1]

    def _describe(self, item: Any) -> str:
        if isinstance(item, (Jaxpr, ClosedJaxpr)):
            return self._code(item)
        if isinstance(item, JaxprEqn):
            return self._operation(item)
        if isinstance(item, (tuple, list)):
            return f"{type(item).__name__}({','.join(map(self.value, item))})"
        if _is_plain_array(item):
            array = np.asarray(item)
            return f"{array.dtype}{array.shape}{_digest(array.tobytes())}"
        self.others.append(_reference(item))
        return f"#{len(self.others)}"

    def _code(self, code: Any) -> str:
        jaxpr = getattr(code, "jaxpr", code)
        numbers: dict[Any, int] = {}

        def new(var: Any) -> str:
            numbers[var] = len(numbers)
            return self._type(var.aval)

        def old(var: Any) -> str:
            if isinstance(var, Literal):
                return self._type(var.aval) + self.value(var.val)
            return str(numbers[var])

        lines = [self.value(getattr(code, "consts", ()))]
        lines += map(new, [*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            lines += [self._operation(eqn), *map(old, eqn.invars)]
            lines += map(new, eqn.outvars)
        lines += ["return", *map(old, jaxpr.outvars)]
        return _digest("\n".join(lines).encode())

    def _operation(self, eqn: JaxprEqn) -> str:
        params: Any = sorted(eqn.params.items())
        if eqn.primitive.name in _WITH_RULES:
            params = [x for _, x in params if any(jaxprs_in_params({"": x}))]
        return f"{self.value(eqn.primitive)}{self.value(params)}{eqn.ctx!r}"

    def _type(self, aval: Any) -> str:
        if aval not in self._types:
            self.others.append(aval)
            self._types[aval] = f"#{len(self.others)}"
        return self._types[aval]


def _is_plain_array(item: Any) -> bool:
    if isinstance(item, jax.Array):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.extended)
        return item.is_fully_addressable and not is_key
    return isinstance(item, (np.ndarray, np.generic))


def _reference(item: Any) -> Hashable:
    """Equal for equal items, for as long as they live."""
    try:
        hash(reference := weakref.ref(item))
    except TypeError:
        return object()
    return reference


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
