"""The operations at which JAX can give a wrong number without a word.

It clamps or wraps an index that is out of range, and it wraps an integer that outgrows
its type. Both can be checked wherever the integers follow from data alone.
"""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxuis._jax.replay import bind, map_params

_RESHAPING = {"broadcast_in_dim", "concatenate", "convert_element_type", "reshape"}
_ARITHMETIC = {
    *("add", "sub", "mul", "neg", "square", "integer_pow", "dot_general"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod", "convert_element_type"),
}


class Origin(enum.Flag):
    """What a value was computed from. No flag is set for a constant of the code."""

    DATA = enum.auto()  # a row, or a time
    CAPTURED = enum.auto()  # an array that the code closed over
    UNKNOWN = enum.auto()  # a position, a random number, or a traced array


class Value(NamedTuple):
    """A variable of traced code.

    Attributes:
        array: None if it is not computed.
        maker: The name of the operation that gave it, if any.
        as_index: The same before JAX wrapped its negative entries, and with zeros for
            the parts that are unknown. None if that makes no difference.
    """

    array: Any
    origin: Origin
    maker: str = ""
    as_index: Any = None

    @property
    def checkable(self) -> Any:
        """What is known of it as an index; None if nothing is."""
        if self.as_index is None and Origin.UNKNOWN not in self.origin:
            return self.array
        return self.as_index


class Suspect(NamedTuple):
    """The verdict on one operation.

    Attributes:
        is_wrong: A function that tells which entries of its output are.
        report: Three integers: the place of the first bad entry, counted from 1, or 0
            if there is none; that index; and the length of its axis.
    """

    is_lookup: bool
    is_wrong: Callable[[], Array]
    report: Array


def origin_of(values: Sequence[Value]) -> Origin:
    return functools.reduce(operator.or_, (x.origin for x in values), Origin(0))


def as_index(eqn: JaxprEqn, inputs: list[Value]) -> Any:
    """`Value.as_index` of the operation's output."""
    if _wraps_negatives(eqn, inputs):
        _, plain, shifted = (x.array for x in inputs)
        if Origin.DATA in inputs[1].origin:
            return plain
        # Code may count from the end. But a vector with more entries than its axis has
        # is a column of codes, in which -1 stands for a gap.
        if Origin.CAPTURED in inputs[1].origin and jnp.ndim(plain) == 1:
            length = shifted - plain
            return jnp.where((len(plain) <= length) & (plain < 0), shifted, plain)
    elif eqn.primitive.name in _RESHAPING and _is_integer(eqn.outvars[0]):
        parts = [x.checkable for x in inputs]
        is_plain = all(x.as_index is None for x in inputs)
        is_plain &= Origin.UNKNOWN not in origin_of(inputs)
        if not is_plain and any(part is not None for part in parts):
            zeros = (np.zeros(*_type(var)) for var in eqn.invars)
            filled = [z if x is None else x for x, z in zip(parts, zeros, strict=True)]
            return bind(eqn, filled)[0]
    return None


def suspect(eqn: JaxprEqn, inputs: list[Value], output: Value) -> Suspect | None:
    """None if the operation cannot go wrong in these ways, or cannot be checked."""
    name = eqn.primitive.name
    if name == "gather" and inputs[1].checkable is not None and not _is_deliberate(eqn):
        return _gather(eqn, inputs[1].checkable)
    if name == "dynamic_slice" and any(x.checkable is not None for x in inputs[1:]):
        starts = [0 if x.checkable is None else x.checkable for x in inputs[1:]]
        report = _report(eqn, jnp.stack(starts), range(len(starts)))
        return Suspect(True, lambda: report[0] > 0, report)
    is_of_data = output.origin and Origin.UNKNOWN not in output.origin
    if name in _ARITHMETIC and is_of_data and _is_integer(eqn.outvars[0]):
        return _overflow(eqn, inputs, output.array)
    return None


def _wraps_negatives(eqn: JaxprEqn, inputs: list[Value]) -> bool:
    """Whether it is `where(i < 0, i + n, i)`, which JAX puts before every look-up."""
    return (
        eqn.primitive.name == "select_n"
        and _is_integer(eqn.outvars[0])
        and Origin.UNKNOWN not in origin_of(inputs)
        and [x.maker for x in inputs[::2]] in (["lt", "add"], ["", "add"])
    )


def _gather(eqn: JaxprEqn, indices: Array) -> Suspect:
    def is_wrong() -> Array:
        nothing = jnp.zeros(_type(eqn.invars[0])[0], bool)
        fill = GatherScatterMode.FILL_OR_DROP
        return bind(eqn, [nothing, indices], mode=fill, fill_value=True)[0]

    axes = eqn.params["dimension_numbers"].start_index_map
    return Suspect(True, is_wrong, _report(eqn, indices, axes))


def _report(eqn: JaxprEqn, indices: Array, axes: Sequence[int]) -> Array:
    """`indices` has an entry for each of the operand's `axes`, on its last axis."""
    if not indices.size:
        return jnp.zeros(3, jnp.int32)
    lengths = np.take(_type(eqn.invars[0])[0], axes)
    largest = lengths - np.take(eqn.params["slice_sizes"], axes)
    rows = jnp.reshape(indices, (-1, len(axes))).astype(int)
    is_out = (rows < 0) | (rows > largest[None])
    row, column = jnp.divmod(jnp.argmax(is_out), len(axes))
    found = is_out.any() * (row + 1), rows[row, column], jnp.asarray(lengths)[column]
    return jnp.stack(found).astype(jnp.int32)


def _overflow(eqn: JaxprEqn, inputs: list[Value], result: Array) -> Suspect:
    """Floats are coarse, but a wrapped integer is off by its whole range."""

    def as_float(parameter: Any) -> Any:
        return np.dtype("float32") if isinstance(parameter, np.dtype) else parameter

    floats = [jnp.asarray(x.array).astype(jnp.float32) for x in inputs]
    rough, limits = bind(eqn, floats, **map_params(as_float, eqn))[0], jnp.iinfo(result)
    is_wrong = jnp.abs(rough - result.astype(jnp.float32)) > 2.0 ** (limits.bits - 1)
    is_wrong |= (rough > limits.max + 1.0) | (rough < limits.min - 1.0)
    return Suspect(False, lambda: is_wrong, jnp.int32([1, 0, 0]) * is_wrong.any())


def _is_deliberate(gather: JaxprEqn) -> bool:
    """Whether the user asked to clip, or gave a value to fill in."""
    mode, fill = gather.params["mode"], gather.params["fill_value"]
    if mode != GatherScatterMode.FILL_OR_DROP:
        # `vmap` makes x[i] a gather that clips too, but one that keeps the axis.
        drops_axis = bool(gather.params["dimension_numbers"].collapsed_slice_dims)
        return mode == GatherScatterMode.CLIP and drops_axis
    dtype = _type(gather.outvars[0])[1]
    is_integer = jnp.issubdtype(dtype, jnp.signedinteger)
    return fill == fill and not (is_integer and fill == jnp.iinfo(dtype).min)


def _type(var: Any) -> tuple[tuple[int, ...], Any]:
    return var.aval.shape, var.aval.dtype


def _is_integer(var: Any) -> bool:
    return jax.dtypes.issubdtype(var.aval.dtype, jnp.integer)
