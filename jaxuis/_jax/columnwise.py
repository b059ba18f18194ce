"""`vmap` with the batch on the last axis of every array, and not on the first.

A processor's vector units work along the last axis. Under a plain `vmap`, that is an
axis of the user's, such as a group's 12 rows, which is too short to fill them. With the
particles there, a small density takes about half the time.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxuis._jax.closures import Closure, full_precision, has_open_ended_work
from jaxuis._jax.memory import map_in_memory, num_at_once
from jaxuis._jax.replay import bind, replay
from jaxuis._jax.trees import PyTree

# `vmap` moves the batch to the front if the inputs of these differ in shape.
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "max", "min", "select_n"}
# A product over so few terms is quicker as plain arithmetic, which fuses with the rest.
_FEW_TERMS = 4


def map_columns(function: Closure, points: Array) -> PyTree:
    """`jax.vmap(function, -1, -1)(points)`, for points of shape (d, n)."""
    count, code = points.shape[-1], function.program
    # A solver has operations whose results must stay the same for the whole batch.
    if has_open_ended_work(code.jaxpr) or num_at_once(function, points.T) < count:
        found = map_in_memory(function, points.T)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)

    def with_batch(value: Any, own: Any, wanted: Any) -> Array:
        shape, axes = wanted.aval.shape, list(range(own.aval.ndim))
        axes += [len(shape)] * _has_batch(value, own)
        return jax.lax.broadcast_in_dim(value, (*shape, count), axes)

    def operation(eqn: JaxprEqn, inputs: list[Any]) -> list[Array]:
        pairs = list(zip(inputs, eqn.invars, strict=True))
        axes = [-1 if _has_batch(*pair) else None for pair in pairs]
        if not any(axes):
            return bind(eqn, inputs)
        if eqn.primitive.name in _ELEMENTWISE:
            return bind(eqn, [with_batch(*pair, eqn.outvars[0]) for pair in pairs])
        if _is_short_product(eqn):
            return [_unrolled_product(eqn, inputs, count)]
        return jax.vmap(lambda *x: bind(eqn, x), axes, -1)(*inputs)

    with full_precision():
        outputs = replay(code.jaxpr, function.consts, [points], operation)
    ends = code.jaxpr.outvars
    return jax.tree.unflatten(code.out_tree, map(with_batch, outputs, ends, ends))


def _has_batch(value: Any, variable: Any) -> bool:
    return np.ndim(value) > variable.aval.ndim


def _is_short_product(eqn: Any) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    (axes, _), _ = eqn.params["dimension_numbers"]
    left, right, result = (x.aval for x in (*eqn.invars, *eqn.outvars))
    is_short = len(axes) == 1 and 0 < left.shape[axes[0]] <= _FEW_TERMS
    return is_short and left.dtype == right.dtype == result.dtype


def _unrolled_product(eqn: Any, inputs: list[Any], count: int) -> Array:
    """The result has the axes that both share, then each one's own, then the batch."""
    summed, shared = eqn.params["dimension_numbers"]
    shape, start, factors = (*eqn.outvars[0].aval.shape, count), len(shared[0]), []
    for value, variable, axis, both in zip(
        inputs, eqn.invars, summed, shared, strict=True
    ):
        rank, has_batch = variable.aval.ndim, _has_batch(value, variable)
        own = [i for i in range(rank) if i not in (*axis, *both)]
        places = [*range(len(both)), *range(start, start + len(own))]
        places += [len(shape) - 1] * has_batch
        terms = jnp.transpose(value, [*axis, *both, *own, *[rank] * has_batch])
        factors.append([jax.lax.broadcast_in_dim(x, shape, places) for x in terms])
        start += len(own)
    return functools.reduce(jnp.add, map(jnp.multiply, *factors))
