"""The distributions that a model's functions return, one for each particle."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.distributions import as_proposal
from jaxuis._blocks.records import Law, PyTree
from jaxuis._blocks.supports import log_prob_in_support
from jaxuis._jax import checks, trees
from jaxuis.proposals._distributions.elliptical import (
    Diagonal,
    Elliptical,
    law_behind,
    standard_draws,
    standard_log_prob,
)


def check_law(name: str, law: Law) -> Any:
    """Return `law` if it is a distribution."""
    if not (hasattr(law, "sample") and hasattr(law, "log_prob")):
        raise TypeError(
            f"{name} must give a distribution, such as proposals.normal(...) or a "
            f"Proposal(sample, log_prob), but it gave {type(law).__name__}."
        )
    return law


def log_prob(name: str, law: Law, state: PyTree) -> Array:
    """The law's density at any state, also one that it would never draw."""
    as_proposal(check_law(name, law))  # refuses a batch of laws, with the cure
    if ready := law_behind(law.log_prob):
        return _without_slope_if_singular(ready).log_prob(state)
    return checks.check_scalar(f"{name}'s log_prob", log_prob_in_support(law, state))


def _without_slope_if_singular(law: Elliptical | Diagonal) -> Elliptical | Diagonal:
    """Noise that is lost in rounding is none, and then Fisher's identity fails.

    The derivative in such a coordinate's centre would be huge, and wrong. Make it NaN,
    as it is for a scale of zero.
    """
    eps = jnp.finfo(law.dtype).eps
    if isinstance(law, Diagonal):
        is_lost = law.scale < eps * jnp.abs(law.loc)
        return dataclasses.replace(law, loc=_with_nan_slope(law.loc, is_lost))
    own = jnp.diagonal(law.factors, axis1=1, axis2=2) ** 2
    # A pivot is a difference, with the rounding of a sum of d squares.
    rounding = law.size * eps * jnp.sum(law.factors**2, axis=2) + (eps * law.locs) ** 2
    is_lost = jnp.any(own < rounding)
    return dataclasses.replace(law, locs=_with_nan_slope(law.locs, is_lost))


@jax.custom_jvp
def _with_nan_slope(x: Array, where: Array) -> Array:
    return x


_with_nan_slope.defjvps(
    lambda dot, _, x, where: dot * jnp.where(where, jnp.nan, 1).astype(x.dtype), None
)


def draw_each(
    name: str, key: Array, law_given: Callable[[PyTree], Any], states: PyTree
) -> PyTree:
    """One draw from `law_given(state)` for each of `states`, shaped like them."""
    count = trees.length(states)

    def draw(index: Array, state: PyTree) -> PyTree:
        law = check_law(name, law_given(state))
        ready = law_behind(law.sample)
        if ready is None or ready.num_components > 1:
            own_key = jax.random.split(key, count)[index]
            return trees.take(as_proposal(law).sample(own_key, 1), 0)
        # The noise does not depend on the state, so `vmap` draws it in one call.
        noise = standard_draws(key, count, ready.size, ready.df, ready.dtype)
        return trees.take(ready.place(noise[index][None]), 0)

    return conform(name, jax.vmap(draw)(jnp.arange(count), states), states)


def conform(name: str, drawn: PyTree, states: PyTree) -> PyTree:
    """`drawn`, in the types of `states`, which it must be shaped like."""
    if _kinds(drawn) != _kinds(states):
        raise ValueError(
            f"{name} must draw states like those of initial, {_kinds(states)}, but it "
            f"draws {_kinds(drawn)}."
        )
    return trees.cast_like(drawn, states)


def _kinds(states: PyTree) -> PyTree:
    def kind(leaf: Array) -> str:
        is_real = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return f"{'real' if is_real else 'discrete'}{list(leaf.shape[1:])}"

    return jax.tree.map(kind, states)


def marginal_log_prob(
    law: Elliptical | Diagonal, value: PyTree, is_seen: PyTree
) -> Array:
    """The density of the seen coordinates alone, under a normal or a Student-t."""
    vector, seen = law.layout.flatten(value), law.layout.flatten(is_seen)
    count = seen.sum()

    def standard(whitened: Array, scales: Array) -> Array:
        squares = jnp.sum(jnp.where(seen, whitened, 0) ** 2)
        peaks = [standard_log_prob(0.0, k, law.df, np) for k in range(law.size + 1)]
        fall = (
            squares
            if law.df == math.inf
            else (law.df + count) * jnp.log1p(squares / law.df)
        )
        log_det = jnp.where(seen, jnp.log(scales), 0).sum()
        return jnp.array(peaks, law.dtype)[count] - fall / 2 - log_det

    if isinstance(law, Diagonal):
        return standard((vector - law.loc) / law.scale, law.scale)

    def component(loc: Array, factor: Array) -> Array:
        # Cut the unseen coordinates loose, as independent ones of scale 1.
        rows = jnp.where(seen[:, None], factor, 0)
        matrix = trees.matmul(rows, rows.T) + jnp.diag(~seen)
        factor, offset = jnp.linalg.cholesky(matrix), jnp.where(seen, vector - loc, 0)
        whitened = jax.scipy.linalg.solve_triangular(factor, offset, lower=True)
        return standard(whitened, jnp.diagonal(factor))

    return jax.nn.logsumexp(
        law.log_weights + jax.vmap(component)(law.locs, law.factors)
    )
