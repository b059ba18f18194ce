"""Find a lookup by time that is out of range, which JAX would quietly clamp.

The times are known at trace time, and so is any index that follows from them and from
concrete arrays. A bad lookup counts only if it reaches the result: one that a `where`
or a `cond` leaves out at that time does not.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxuis._jax import trees
from jaxuis._jax.closures import hoist
from jaxuis._jax.replay import bind, replay
from jaxuis._jax.trees import PyTree


@dataclasses.dataclass(frozen=True)
class _Known:
    """What is known of a variable.

    Attributes:
        value: Computes it on demand; None if it depends on the state or is traced.
        by_time: Whether that value has time on a new first axis.
        too_short: For each time, the length of an axis that was overrun, or else 0.
        parts: What it was concatenated from, since some of those may be known.
    """

    value: Callable[[], Any] | None = None
    by_time: bool = False
    too_short: Any = 0
    parts: tuple[tuple["_Known", int], ...] = ()


def overruns(
    function: Callable[[PyTree, Any], PyTree], state: PyTree, length: int
) -> np.ndarray:
    """For each t, the length of an axis that `function(state, t)` overruns, or 0."""
    traced = hoist(function, state, np.int32(0))
    times = _Known(lambda: np.arange(length, dtype=np.int32), by_time=True)
    inputs = [*(_Known() for _ in jax.tree.leaves(state)), times]
    with jax.ensure_compile_time_eval():
        outputs = _follow(traced.program.jaxpr, [*traced.consts, *inputs])
    return np.broadcast_to(_worst(outputs), length)


def _follow(jaxpr: Jaxpr, inputs: list[Any]) -> list[_Known]:
    return [*map(_as_known, replay(jaxpr, (), inputs, _operation))]


def _as_known(item: Any) -> _Known:
    if isinstance(item, _Known):
        return item
    return _Known(None if trees.is_traced(item) else lambda: item)


def _worst(variables: list[_Known]) -> Any:
    return functools.reduce(np.maximum, (x.too_short for x in variables), 0)


def _operation(eqn: JaxprEqn, raw: list[Any]) -> list[_Known]:
    name, inputs = eqn.primitive.name, [*map(_as_known, raw)]
    too_short = _worst(inputs)
    if name == "select_n":
        too_short = _chosen(inputs[0], [x.too_short for x in inputs[1:]])
    elif name == "cond":
        branches = [_follow(code.jaxpr, inputs[1:]) for code in eqn.params["branches"]]
        too_short = _chosen(inputs[0], [*map(_worst, branches)])
    elif inner := list(jaxprs_in_params(eqn.params)):
        too_short = np.maximum(too_short, _inside(eqn, inner[-1], inputs))
    for index, size, largest in _indices(eqn, inputs):
        is_beyond = (
            ((index < 0) | (index > largest)).reshape(len(index), -1).any(axis=1)
        )
        too_short = np.maximum(too_short, size * is_beyond)

    by_time = any(x.by_time for x in inputs)
    if eqn.effects or not all(x.value for x in inputs):
        widths = [var.aval.shape[-1:] for var in eqn.invars]  # type: ignore[attr-defined]
        parts = zip(inputs, widths, strict=True) if name == "concatenate" else ()
        unknown = _Known(None, False, too_short, tuple((x, w) for x, (w,) in parts))
        return [unknown] * len(eqn.outvars)

    @functools.cache
    def values() -> list[Any]:
        run, axes = (
            functools.partial(bind, eqn),
            [0 if x.by_time else None for x in inputs],
        )
        arrays = [x.value() for x in inputs if x.value]
        return (jax.vmap(run, (axes,)) if by_time else run)(arrays)

    return [
        _Known(functools.partial(lambda i: values()[i], i), by_time, too_short)
        for i in range(len(eqn.outvars))
    ]


def _inside(eqn: JaxprEqn, body: Jaxpr, inputs: list[_Known]) -> Any:
    """The overruns in a call, or in a loop: there, only the constants stay known."""
    num_inputs = len(body.constvars) + len(body.invars)
    if eqn.primitive.name == "while":
        inputs = inputs[eqn.params["cond_nconsts"] :][: eqn.params["body_nconsts"]]
    elif eqn.primitive.name == "scan" and "num_consts" in eqn.params:
        inputs = inputs[: eqn.params["num_consts"]]
    elif eqn.primitive.name == "scan":  # in newer JAX: constants, carry and scanned
        inputs = inputs[: len(eqn.params["ft_in"].unpack()[0])]
    elif len(inputs) != num_inputs:
        return 0
    return _worst(_follow(body, inputs + [_Known()] * (num_inputs - len(inputs))))


def _chosen(choice: _Known, options: list[Any]) -> Any:
    """The overruns of the options that are taken, or of all if that is not known."""
    if choice.value and any(map(np.any, options)):
        picks = np.asarray(choice.value(), int)
        picks = picks.reshape(len(picks) if choice.by_time else 1, -1)
        options = [x * (picks == i).any(axis=1) for i, x in enumerate(options)]
    return functools.reduce(np.maximum, options, choice.too_short)


def _indices(eqn: JaxprEqn, inputs: list[_Known]) -> Iterator[tuple[Any, int, int]]:
    """Each index that follows from the time, its axis's length, and its limit."""
    columns: list[tuple[int, _Known, Any]]
    if eqn.primitive.name == "dynamic_slice" and not _is_from_get(eqn):
        columns = [(axis, x, ...) for axis, x in enumerate(inputs[1:])]
    elif eqn.primitive.name == "gather" and not _is_deliberate(eqn):
        axes = eqn.params["dimension_numbers"].start_index_map
        parts = inputs[1].parts or [(inputs[1], len(axes))]
        pairs = [(x, (..., i)) for x, width in parts for i in range(width)]
        columns = [(axis, *pair) for axis, pair in zip(axes, pairs, strict=False)]
    else:
        return
    for axis, index, column in columns:
        if index.value and index.by_time:
            size = eqn.invars[0].aval.shape[axis]  # type: ignore[attr-defined]
            largest = size - eqn.params["slice_sizes"][axis]
            yield np.asarray(index.value())[column], size, largest


def _is_deliberate(gather: JaxprEqn) -> bool:
    """Whether the user asked to clip, or gave a value to fill in."""
    mode, fill = gather.params["mode"], gather.params["fill_value"]
    if mode != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return mode == jax.lax.GatherScatterMode.CLIP
    dtype = gather.outvars[0].aval.dtype  # type: ignore[attr-defined]
    is_integer = jnp.issubdtype(dtype, jnp.signedinteger)
    return fill == fill and not (is_integer and fill == jnp.iinfo(dtype).min)


def _is_from_get(eqn: JaxprEqn) -> bool:
    """`x.at[t].get(mode="clip")` traces just like `x[t]`. Only its caller differs."""
    frames = getattr(eqn.source_info.traceback, "frames", ())
    return any(frame.function_name.endswith("_IndexUpdateRef.get") for frame in frames)
