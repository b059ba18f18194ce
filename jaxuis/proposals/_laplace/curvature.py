"""A function's value, gradient and Hessian, by the best means that it allows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._jax.closures import hoist
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.memory import map_in_memory

_DIFFERENCE_STEP = 0.05  # in standard deviations; long, to rise above a solver's noise


def expand(
    function: Callable[[Array], Array], longest_steps: Array
) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian at zero, where the curvature is about one.

    A solver often has first derivatives only, and in only one mode. The Hessian then
    comes from differences, over at most `longest_steps` along each axis.
    """
    origin = jnp.zeros_like(longest_steps)
    axes = jnp.eye(len(origin), dtype=origin.dtype)
    try:
        both = jax.value_and_grad(function)
        (value, gradient), push = jax.linearize(both, origin)
        column = hoist(lambda axis: push(axis)[1], origin)
        jax.eval_shape(lambda: jax.vmap(column)(axes))  # some refusals come only now
        return value, gradient, map_in_memory(column, axes)
    except DERIVATIVE_ERRORS:
        pass

    steps = jnp.minimum(_DIFFERENCE_STEP, longest_steps)[:, None]
    points = jnp.concatenate([origin[None], steps * axes, -steps * axes])
    values, gradients = map_in_memory(value_and_gradient(function, origin), points)
    ahead, behind = jnp.split(gradients[1:], 2)
    return values[0], gradients[0], (ahead - behind) / (2 * steps)


def value_and_gradient(function: Callable[[Array], Array], origin: Array) -> Any:
    """Both, traced, in reverse mode if the function allows it."""

    def forward(x: Array) -> tuple[Array, Array]:
        return function(x), jax.jacfwd(function)(x)

    for both in (jax.value_and_grad(function), forward):
        try:
            return hoist(both, origin)
        except DERIVATIVE_ERRORS as error:
            refusal = str(error)
    raise TypeError(
        "proposals.laplace needs the gradient of log_density, but JAX cannot take it. "
        f"Use proposals.fit, which needs none. JAX said: {refusal}"
    )
