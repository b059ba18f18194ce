"""Evaluate a float32 function in float64, to see what rounding does to it."""

import contextlib
import dataclasses
import functools
import gc
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jax.typing import DTypeLike

from jaxuis._jax.closures import Closure, hoist, uses
from jaxuis._jax.memory import HostMap
from jaxuis._jax.replay import bind, map_params, replay, retraced
from jaxuis._jax.trees import PyTree

# These mean something only for the types that they were traced with.
_FIXED = {"bitcast_convert_type", "ffi_call", "io_callback", "pure_callback"}
_REFUSALS = TypeError, ValueError, NotImplementedError
# A device gives all its errors one class. A callback may insist on float32.
_UNSUPPORTED = re.compile("UNIMPLEMENTED|callback")
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|MemoryError")


@contextlib.contextmanager
def unless_no_float64(refusals: Any = _REFUSALS) -> Iterator[None]:
    """Leave the block quietly if the device, or the user's code, refuses float64.

    Any other failure is raised. A lack of memory, above all, says nothing of rounding.
    """
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if _OUT_OF_MEMORY.search(str(error)) or not _UNSUPPORTED.search(str(error)):
            raise
    except refusals as error:
        if _OUT_OF_MEMORY.search(repr(error)):
            raise


class Float64Map:
    """A `HostMap` of `widened(traced, example, source)`, whatever JAX's setting."""

    def __init__(
        self,
        traced: Closure,
        example: PyTree,
        source: Callable[[PyTree], PyTree] | None = None,
    ) -> None:
        with jax.enable_x64():
            example = jax.tree.map(lambda x: jnp.zeros(x.shape, wide(x.dtype)), example)
            self._map = HostMap(widened(traced, example, source), example)

    def __call__(self, items: PyTree) -> PyTree:
        with jax.enable_x64():
            return self._map(items)


def widened(
    traced: Closure, example: PyTree, source: Callable[[PyTree], PyTree] | None
) -> Closure:
    """The function with every operation in float64. Call this under `enable_x64`.

    Args:
        traced: The function, as it was traced for float32.
        example: One of its arguments, in float64.
        source: The function itself, if its data are to get back the digits that they
            lost in that trace.
    """
    # In float64, a key would give other random numbers.
    if source and not uses(traced.program.jaxpr, {"random_bits"}):
        # The user's code may insist on float32, and can say so in any way.
        with unless_no_float64(Exception):
            traced = hoist(source, example)
    code, replayer = traced.program, _Replayer(restores=source is not None)

    def function(item: PyTree) -> PyTree:
        outputs = replayer.run(code.jaxpr, traced.consts, jax.tree.leaves(item))
        return jax.tree.unflatten(code.out_tree, outputs)

    return hoist(function, example)


@dataclasses.dataclass
class _Replayer:
    restores: bool  # whether to look for the originals of rounded data

    @functools.cached_property
    def _originals(self) -> list[np.ndarray]:
        return _converted_arrays() if self.restores else []

    def run(self, jaxpr: Jaxpr, consts: Sequence[Any], args: Sequence[Any]) -> Any:
        return [*map(self._widened, replay(jaxpr, consts, args, self._operation))]

    def _operation(self, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if eqn.primitive.name in _FIXED:
            types = [var.aval.dtype for var in eqn.invars]  # type: ignore[attr-defined]
            return bind(eqn, [*map(jnp.asarray, inputs, types)])
        inputs = [*map(self._widened, inputs)]
        if eqn.primitive.name == "custom_vmap_call":  # its rule knows the old types
            code = eqn.params["call"]
            return self.run(code.jaxpr, code.consts, inputs)
        return bind(eqn, inputs, **map_params(self._parameter, eqn))

    def _parameter(self, parameter: Any) -> Any:
        if isinstance(parameter, np.dtype):
            return wide(parameter)
        return retraced(parameter, self.run, lambda x: x.update(dtype=wide(x.dtype)))

    def _widened(self, array: Any) -> Any:
        dtype = jax.typeof(array).dtype
        if wide(dtype) == dtype:
            return array
        for original in self._originals if isinstance(array, np.ndarray) else ():
            if original.shape == array.shape:
                with np.errstate(over="ignore"):
                    if np.array_equal(original.astype(dtype), array, equal_nan=True):
                        return original.copy()
        return jnp.asarray(array, wide(dtype))


def wide(dtype: DTypeLike) -> Any:
    """float64 for any float, complex128 for any complex type, and else the same."""
    is_inexact = jnp.issubdtype(dtype, jnp.inexact)
    return jnp.promote_types(dtype, jnp.float64) if is_inexact else dtype


def _converted_arrays() -> list[np.ndarray]:
    """The float64 arrays of which JAX may hold a float32 copy.

    While any trace holds that copy, JAX hands it out in place of the array, even to a
    trace in float64. It remembers the array by a weak reference, and has no public way
    back to it. Without this search, data that float32 cannot hold would go unnoticed.
    """
    targets = (item() for item in gc.get_objects() if type(item) is weakref.ref)
    return [x for x in targets if type(x) is np.ndarray and x.dtype == np.float64]
