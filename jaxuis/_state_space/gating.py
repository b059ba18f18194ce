"""Keep what a density does not use out of its derivative.

Reverse mode visits the branch that a `where` left out. A NaN there, from a gap in a
covariate, or an infinity, from the log of a zero chance, is multiplied by zero and
spoils the gradient. So derivatives are stopped around each number that is not finite.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxuis._jax.closures import hoist
from jaxuis._jax.replay import bind, replay
from jaxuis._jax.trees import PyTree

# The operations whose derivative depends on their input, element by element. The last
# is the likes of xlogy and softplus.
_ELEMENTWISE = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1"),
    *("log", "log1p", "logistic", "tanh", "sin", "cos", "erf", "erfc", "lgamma"),
    *("max", "min", "custom_jvp_call"),
}


def gated(log_prob: Callable[..., Array], *states: PyTree) -> Array:
    """`log_prob(*states)`. If that is not finite, its derivative stays as it is."""
    traced, leaves = hoist(log_prob, *states), jax.tree.leaves(states)
    frozen, fixed_states = jax.lax.stop_gradient((traced, states))
    is_broken = ~jnp.isfinite(frozen(*fixed_states))
    # Only what follows from the states may look at that. All else is shared by a batch
    # of them, and would become a copy for each.
    own = {id(leaf): leaf for leaf in leaves}

    def rule(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        is_own = any(id(x) in own for x in inputs)
        outputs = _gated_operation(eqn, inputs, is_broken if is_own else False)
        own.update({id(x): x for x in outputs if is_own})
        return outputs

    return replay(traced.program.jaxpr, traced.consts, leaves, rule)[0]


def _gated_operation(eqn: JaxprEqn, inputs: list[Any], is_broken: Any) -> list[Any]:
    is_product = eqn.primitive.name == "dot_general"
    if not ((is_product or _is_elementwise(eqn)) and _is_real(eqn.outvars[0].aval)):
        return bind(eqn, inputs)
    (value,) = bind(eqn, jax.lax.stop_gradient(inputs))
    if is_product:  # a NaN reaches only those sums that it is part of
        known = [jnp.where(jnp.isnan(x), 0, x) for x in inputs]
        return [jnp.where(jnp.isnan(value), value, bind(eqn, known)[0])]
    is_open = jnp.isfinite(value) | is_broken

    def gate(x: Any) -> Any:
        is_real = _is_real(jax.typeof(x))
        return jnp.where(is_open, x, jax.lax.stop_gradient(x)) if is_real else x

    return [gate(bind(eqn, [*map(gate, inputs)])[0])]


def _is_elementwise(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in _ELEMENTWISE or len(eqn.outvars) != 1:
        return False
    shapes = {var.aval.shape for var in (*eqn.invars, *eqn.outvars)}  # type: ignore[attr-defined]
    return eqn.primitive.name != "custom_jvp_call" or len(shapes) == 1


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)
