"""Carry out traced code again, with a rule of one's own for each operation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.sharding import PartitionSpec

# Gives an operation's outputs, from its inputs.
Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def replay(
    jaxpr: Jaxpr, consts: Sequence[Any], args: Sequence[Any], rule: Rule
) -> list[Any]:
    """The outputs of `jaxpr`. The rule sees the inside of each `jit`, and no `jit`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for eqn in jaxpr.eqns:
        inputs = [*map(read, eqn.invars)]
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            outputs: Sequence[Any] = replay(inner.jaxpr, inner.consts, inputs, rule)
        else:
            outputs = rule(eqn, inputs)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def bind(eqn: JaxprEqn, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    """Carry out one operation, with any of its parameters changed."""
    params = eqn.primitive.get_bind_params({**eqn.params, **changes})
    outputs = eqn.primitive.bind(*inputs, **params)
    return outputs if eqn.primitive.multiple_results else [outputs]


def map_params(function: Callable[[Any], Any], eqn: JaxprEqn) -> dict[str, Any]:
    """An operation's parameters, with `function` applied to each, also in tuples."""

    def apply(value: Any) -> Any:
        if not isinstance(value, tuple) or isinstance(value, PartitionSpec):
            return function(value)
        parts = [*map(apply, value)]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return getattr(type(value), "_make", tuple)(parts)

    return {name: apply(value) for name, value in eqn.params.items()}


def retraced(
    parameter: Any, run: Callable[..., list[Any]], retype: Callable[[Any], Any]
) -> Any:
    """A loop's body or the like, as `run(jaxpr, consts, args)` on inputs of new types.

    Any other parameter is kept.
    """
    if isinstance(parameter, ClosedJaxpr):
        traced = jax.make_jaxpr(lambda *x: run(parameter.jaxpr, parameter.consts, x))
        return traced(*map(retype, parameter.in_avals))
    if isinstance(parameter, Jaxpr):
        return retraced(ClosedJaxpr(parameter, ()), run, retype).jaxpr
    return parameter
