"""BlackJAX's variational fits as proposals. For its kernels, see `annealed_block`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxuis import proposals
from jaxuis._blocks.records import Proposal
from jaxuis._jax.trees import matmul
from jaxuis.proposals._distributions.elliptical import DEFAULT_DF

__all__ = ["from_state"]


def from_state(state: Any, *, df: float = DEFAULT_DF) -> Proposal:
    """A Student-t with the mean of a fit, and its covariance as scale matrix.

    Args:
        state: The state of Pathfinder, mean-field VI or full-rank VI.
        df: Degrees of freedom. `math.inf` gives the fitted normal itself, whose tails
            are often too light for importance sampling.

    Returns:
        A `Proposal` whose particles are shaped like the fit's position.

    Examples:
        >>> import blackjax, optax
        >>> method = blackjax.meanfield_vi(lambda x: -x @ x / 2, optax.adam(0.05))
        >>> key = jax.random.key(0)
        >>> state, _ = jax.jit(method.step)(key, method.init(jnp.zeros(2)))
        >>> proposal = uis.integrations.blackjax.from_state(state)
        >>> proposal.sample(jax.random.key(1), 5).shape
        (5, 2)
    """
    if hasattr(state, "rho"):
        return proposals.student_t(state.mu, jax.tree.map(jnp.exp, state.rho), df)
    if hasattr(state, "chol_params"):
        size = len(ravel_pytree(state.mu)[0])
        diagonal = jnp.diag(jnp.exp(state.chol_params[:size]))
        factor = diagonal.at[jnp.tril_indices(size, -1)].set(state.chol_params[size:])
        return proposals.student_t(state.mu, df=df, covariance=matmul(factor, factor.T))
    if hasattr(state, "grad_position"):
        position, unravel = ravel_pytree(state.position)
        covariance = matmul(matmul(state.beta, state.gamma), state.beta.T)
        covariance += jnp.diag(state.alpha)
        mean = position + matmul(covariance, ravel_pytree(state.grad_position)[0])
        return proposals.student_t(unravel(mean), df=df, covariance=covariance)
    raise TypeError(
        "state must be that of BlackJAX's pathfinder, meanfield_vi or fullrank_vi, but "
        f"it is a {type(state).__name__}. If the call returned (state, info), pass the "
        "first."
    )
