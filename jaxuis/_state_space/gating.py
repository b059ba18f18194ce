"""Keep what a density does not use out of its derivative.

Reverse mode visits the branch that a `where` left out. A NaN there, from a gap in a
covariate, or an infinity, from the log of a zero chance, is multiplied by zero and
spoils the gradient. So derivatives are stopped around each number that is not finite.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxuis._jax.closures import hoist
from jaxuis._jax.replay import bind, replay

# The operations whose derivative depends on their input, element by element. The last
# is the likes of xlogy and softplus.
_ELEMENTWISE = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1"),
    *("log", "log1p", "logistic", "tanh", "sin", "cos", "erf", "erfc", "lgamma"),
    *("max", "min", "custom_jvp_call"),
}


def gated(log_prob: Callable[[], Array]) -> Array:
    """`log_prob()`. If that is not finite itself, its derivative is left as it is."""
    thunk = hoist(log_prob)
    is_broken = ~jnp.isfinite(jax.lax.stop_gradient(thunk)())
    rule = functools.partial(_gated_operation, is_broken)
    return replay(thunk.program.jaxpr, thunk.consts, (), rule)[0]


def _gated_operation(is_broken: Array, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    is_product = eqn.primitive.name == "dot_general"
    if not ((is_product or _is_elementwise(eqn)) and _is_real(eqn.outvars[0].aval)):
        return bind(eqn, inputs)
    (value,) = bind(eqn, jax.lax.stop_gradient(inputs))
    is_open = jnp.isfinite(value) | is_broken
    if is_product:  # a NaN reaches only those sums that it is part of
        inputs = [jnp.where(jnp.isnan(x) & ~is_broken, 0, x) for x in inputs]
    else:
        inputs = [
            jnp.where(is_open, x, jax.lax.stop_gradient(x))
            if _is_real(jax.typeof(x))
            else x
            for x in inputs
        ]
    return [jnp.where(is_open, bind(eqn, inputs)[0], value)]


def _is_elementwise(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in _ELEMENTWISE or len(eqn.outvars) != 1:
        return False
    shapes = {var.aval.shape for var in (*eqn.invars, *eqn.outvars)}  # type: ignore[attr-defined]
    return eqn.primitive.name != "custom_jvp_call" or len(shapes) == 1


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)
