"""The ready proposals, drawn from quasi-random points."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxuis._blocks import sobol
from jaxuis._blocks.records import AnyProposal, Proposal, PyTree
from jaxuis._jax import checks
from jaxuis.proposals._distributions import mixture
from jaxuis.proposals._distributions.elliptical import Diagonal, Elliptical, law_behind
from jaxuis.proposals._distributions.radius import radius


class _Transform(NamedTuple):
    """`apply` takes uniforms of shape (dimension, n) to n particles."""

    apply: Callable[[Array], PyTree]
    dimension: int
    dtype: DTypeLike


def quasi_random(proposal: Proposal) -> Proposal:
    """The same law, with the n particles of one call spread evenly.

    Estimates stay unbiased for any N, and replicates stay independent. For a smooth f
    in a few dimensions the variance is many times smaller, the more so as N grows. But
    replicates become skewed, so take a thousand or more for a standard error.

    Args:
        proposal: From `normal`, `student_t`, `laplace`, `fit` or `from_draws`, or a
            `mixture` of those. For any other law, use `quasi_uniforms` in your own
            `sample`.

    Returns:
        A `Proposal` with the same density.

    Examples:
        >>> plain = uis.proposals.student_t(jnp.zeros(2))
        >>> def error(proposal):
        ...     def one(key):
        ...         return uis.coupling_uis(
        ...             key, lambda x: -x @ x / 2, proposal, jnp.sum, num_particles=64
        ...         )
        ...     key = jax.random.key(0)
        ...     return uis.summarize_replicates(one, key, 1000).standard_error
        >>> bool(error(uis.proposals.quasi_random(plain)) < error(plain) / 3)
        True
    """
    if not is_convertible(proposal):
        raise TypeError(
            "quasi_random takes the proposals of normal, student_t, laplace, fit and "
            "from_draws, and mixtures of them, but not this "
            f"{type(proposal).__name__}. Write a Proposal whose sample transforms "
            "proposals.quasi_uniforms(key, n, d)."
        )
    return dataclasses.replace(proposal, sample=Partial(_quasi_sample, proposal.sample))


def is_convertible(proposal: AnyProposal) -> TypeGuard[Proposal]:
    """Whether `quasi_random` accepts it."""
    return isinstance(proposal, Proposal) and _transform(proposal.sample) is not None


def is_ready_density(log_prob: Any) -> bool:
    """Whether it is a ready law's, or a mixture's of those, and so is normalised."""
    if isinstance(log_prob, Partial) and log_prob.func is mixture._log_prob:
        return all(is_ready_density(part.log_prob) for part in log_prob.args[0])
    return law_behind(log_prob) is not None


def _quasi_sample(sample: Any, key: Array, count: int) -> PyTree:
    transform = _transform(sample)
    assert transform is not None
    key, count = checks.check_key(key), checks.check_count("n", count)
    return transform.apply(
        sobol.by_coordinate(key, count, transform.dimension, transform.dtype)
    )


def _transform(sample: Any) -> _Transform | None:
    """The transform with the law of a ready proposal's `sample`; None for any other."""
    function = sample.func if isinstance(sample, Partial) else None
    if function is _quasi_sample:
        return _transform(sample.args[0])
    if function is mixture._sample:
        return _mixed(*sample.args)
    law = law_behind(sample)
    return None if law is None else _elliptical(law)


def _elliptical(law: Elliptical | Diagonal) -> _Transform:
    def apply(uniforms: Array) -> PyTree:
        if isinstance(law, Diagonal) or law.num_components == 1:
            return law.place(standard_points(uniforms, law.df))
        picks = _pick(law.log_weights, uniforms[0])
        return law.place(standard_points(uniforms[1:], law.df), picks)

    dimension = (law.num_components > 1) + (law.df < math.inf) + law.size
    return _Transform(apply, dimension, law.dtype)


def _mixed(components: tuple[Proposal, ...], log_shares: Array) -> _Transform | None:
    parts = [part for q in components if (part := _transform(q.sample)) is not None]
    if len(parts) < len(components):
        return None

    def apply(uniforms: Array) -> PyTree:
        draws = [part.apply(uniforms[1 : 1 + part.dimension]) for part in parts]
        return mixture.choose(_pick(log_shares, uniforms[0]), draws)

    # The narrowest type, since rounding could take a wider uniform to 1.
    dtype = min((part.dtype for part in parts), key=lambda t: jnp.finfo(t).bits)
    return _Transform(apply, 1 + max(part.dimension for part in parts), dtype)


def _pick(log_shares: Array, uniforms: Array) -> Array:
    """The inverse CDF of the components, which never picks one with no share."""
    ends = jnp.cumsum(jnp.exp(log_shares))
    is_past = ends[:-1, None] <= uniforms[None] * ends[-1]
    has_share_after = ends[:-1, None] < ends[-1]
    return jnp.sum(is_past & has_share_after, axis=0)


@functools.partial(jax.jit, static_argnums=1)
def standard_points(uniforms: Array, df: float) -> Array:
    """Standard normal or Student-t draws, of shape (n, d)."""
    if df == math.inf:
        return standard_normals(uniforms).T
    # The weight depends mostly on the distance, so that gets the best coordinate.
    radii, normals = (
        radius(uniforms[0], len(uniforms) - 1, df),
        standard_normals(uniforms[1:]),
    )
    return (normals * (radii * jax.lax.rsqrt(jnp.sum(normals**2, 0)))[None]).T


def standard_normals(uniforms: Array) -> Array:
    """Finite and never zero, whatever rounding has done to the uniforms."""
    step = float(jnp.finfo(uniforms.dtype).epsneg)
    centred = jnp.maximum(2 * uniforms - 1, step - 1)
    return math.sqrt(2) * jax.lax.erf_inv(jnp.where(centred == 0, step, centred))
