"""Mixtures of any proposals."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxuis._blocks.caveats import of_mixture
from jaxuis._blocks.distributions import as_component
from jaxuis._blocks.records import Proposal, PyTree
from jaxuis._jax import checks, trees


def mixture(components: Sequence[Any], weights: Any = None) -> Proposal:
    """Draw each particle from one of `components`; weigh it against all of them.

    For a defensive mixture, give a small share to a wide component: that caps the
    weights at the wide component's own, divided by its share.

    Args:
        components: Proposals or distributions with particles of one shape. Each
            `log_prob` must be normalised. A `Proposal`'s must also be -inf outside its
            support.
        weights: Their shares, up to a constant. By default equal.

    Returns:
        A `Proposal` with the mixture's density.

    References:
        Hesterberg (1995). Weighted average importance sampling and defensive mixture
        distributions.

    Examples:
        >>> narrow, wide = uis.proposals.normal(0.0), uis.proposals.student_t(0.0, 5.0)
        >>> defensive = uis.proposals.mixture([narrow, wide], [0.9, 0.1])
        >>> bool(defensive.log_prob(20.0) > narrow.log_prob(20.0))
        True
    """
    parts = tuple(map(as_component, components))
    shares = jnp.ones(len(parts)) if weights is None else jnp.asarray(weights, float)
    if not parts or shares.shape != (len(parts),):
        raise ValueError(
            f"A mixture needs at least one component and one weight for each, but it "
            f"has {len(parts)} components and weights of shape {shares.shape}."
        )
    if not trees.is_traced(shares) and not (
        shares.min() >= 0 and 0 < shares.sum() < jnp.inf
    ):
        raise ValueError(
            f"weights must be finite, ≥ 0 and not all 0, but are {weights}."
        )
    log_shares = jnp.log(shares / shares.sum())
    return Proposal(
        Partial(_sample, parts, log_shares),
        Partial(_log_prob, parts, log_shares),
        _caveats=of_mixture(parts),
    )


def _sample(
    parts: tuple[Proposal, ...], log_shares: Array, key: Array, count: int
) -> PyTree:
    keys = jax.random.split(key, len(parts) + 1)
    draws = [part.sample(keys[i], count) for i, part in enumerate(parts)]
    return choose(jax.random.categorical(keys[-1], log_shares, shape=(count,)), draws)


def choose(picks: Array, draws: list[PyTree]) -> PyTree:
    """For each particle, the draw of the component that it picked."""
    shapes = [jax.tree.map(jnp.shape, draw) for draw in draws]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(
            f"The components must draw particles of one shape, not {shapes}."
        )
    particles = draws[0]
    for number, draw in enumerate(draws[1:], start=1):
        particles = trees.select(picks == number, draw, particles)
    return particles


def _log_prob(
    parts: tuple[Proposal, ...], log_shares: Array, particle: PyTree
) -> Array:
    terms = [
        checks.check_scalar("A component's log_prob", p.log_prob(particle))
        for p in parts
    ]
    return jax.nn.logsumexp(log_shares.astype(terms[0].dtype) + jnp.stack(terms))
