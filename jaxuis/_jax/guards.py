"""Tell which inputs a derivative moves, and refuse one that would be biased."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxuis._jax.trees import PyTree, clone_keys

# What JAX raises for a function that it cannot differentiate in the way asked.
DERIVATIVE_ERRORS = TypeError, ValueError, NotImplementedError

USE_COUPLING = (
    "For unbiased gradients use coupling_uis, likelihood_loss, log_normalizer or "
    "inverse_normalizer. To hold its result fixed, apply jax.lax.stop_gradient to the "
    "parameters that it closes over."
)


def no_derivative(what: str, cure: str = USE_COUPLING) -> Callable[[PyTree], PyTree]:
    """An identity function that raises when a derivative tries to pass through it."""

    def refuse(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Any, Any]:
        if any(map(is_perturbed, jax.tree.leaves(tangents))):
            raise NotImplementedError(
                f"There is no unbiased derivative rule for {what}. {cure}"
            )
        return no_derivative(what, cure)(*primals), tangents[0]

    def guard(tree: PyTree) -> PyTree:
        identity = jax.custom_jvp(lambda tree: tree)
        identity.defjvp(refuse, symbolic_zeros=True)
        return clone_keys(identity(tree))

    return guard


def is_perturbed(tangent: Any) -> bool:
    """Whether a tangent given to a `custom_jvp` rule may differ from zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def moving_parts(
    tree: PyTree, tangent: PyTree
) -> tuple[Callable[[dict[int, Array]], Any], dict[int, Array], dict[int, Array]]:
    """The tree as a function of its leaves that move; those leaves; their tangents."""
    leaves, structure = jax.tree.flatten(tree)
    dots = {i: x for i, x in enumerate(jax.tree.leaves(tangent)) if is_perturbed(x)}

    def moved(new: dict[int, Array]) -> Any:
        return jax.tree.unflatten(structure, [new.get(*x) for x in enumerate(leaves)])

    return moved, {i: leaves[i] for i in dots}, dots


def jvp_of_moving(function: Callable[..., PyTree], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` for a rule with symbolic zeros. The other leaves stay constants."""
    moved, start, dots = moving_parts(primals, tangents)
    return jax.jvp(lambda leaves: function(*moved(leaves)), (start,), (dots,))
