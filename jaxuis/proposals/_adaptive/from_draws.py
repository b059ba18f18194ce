"""A proposal fitted to draws from the target."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxuis._blocks.caveats import Caveats
from jaxuis._blocks.draws import as_draws
from jaxuis._blocks.records import Proposal, PyTree
from jaxuis._jax import checks, trees
from jaxuis._jax.layout import Layout, as_rows
from jaxuis.proposals._adaptive import em, mixtures
from jaxuis.proposals._adaptive.pmc import Candidate
from jaxuis.proposals._distributions.elliptical import Elliptical, check_df, default_df

_MAX_DRAWS = 16_384  # as in a round of `fit`; more would only cost time
# The draws are cut into stretches, of which every other is held out. There are so many
# that each of dozens of chains, laid end to end, has some of both kinds.
_STRETCHES = 128
_WORTH_SPLITTING = 0.02  # in held-out log density: about 4% of the effective draws
_CONSTRAINED = (
    "Pass only the unconstrained parameters. For a NumPyro model, "
    "Posterior.unconstrain(draws) gives them."
)


def from_draws(
    draws: Any,
    *,
    num_batch_axes: int = 1,
    df: float | None = None,
    max_components: int = 16,
) -> Proposal:
    """A mixture of Student-t laws fitted to draws, such as those of NUTS.

    The draws only shape the proposal. Estimates from it are unbiased even if the chain
    had not converged. `estimate` and `evidence` search for modes that it never found.
    Components are added while they predict held-out draws better.

    Args:
        draws: A pytree with draws on the leading axis of every leaf, in the coordinates
            that the density takes. BlackJAX's stacked states, ArviZ's data and a
            DataFrame also work. For a NumPyro model, pass
            `Posterior.unconstrain(draws)`.
        num_batch_axes: 2 if the leaves start with (chain, draw). ArviZ's data say so
            themselves.
        df: Degrees of freedom. By default 10, or half the dimension if that is more.
        max_components: The most components, without the defensive ones.

    Returns:
        A `Proposal` whose particles are shaped like one draw.

    References:
        Peel and McLachlan (2000). Robust mixture modelling using the t distribution.

    Examples:
        >>> draws = {"mu": 3 + jax.random.normal(jax.random.key(0), (1000,))}
        >>> proposal = uis.proposals.from_draws(draws)
        >>> round(float(proposal.sample(jax.random.key(1), 1000)["mu"].mean()))
        3
    """
    max_components = checks.check_count("max_components", max_components)
    points, layout, dtype = _as_points(as_draws(draws, num_batch_axes))
    count, size = points.shape
    df = check_df(default_df(size) if df is None else df)
    if df == math.inf:
        raise ValueError("df must be finite: a fitted normal's tails are too light.")
    if count > _MAX_DRAWS:  # at random, as a stride could fall in step with the chains
        kept = np.random.default_rng(0).choice(count, _MAX_DRAWS, replace=False)
        points = points[np.sort(kept)]

    candidate = fit_to_draws(points, df, max_components, _WORTH_SPLITTING)
    # A float for the status, so that `jax.grad` takes the whole proposal.
    caveats = Caveats(status=0.0, is_from_draws=True)
    law = mixtures.to_device(candidate.defended(), layout, dtype)
    return law.proposal(caveats=caveats)


def fit_to_draws(
    points: np.ndarray, df: float, max_components: int, least_gain: float
) -> Candidate:
    """The same for flat points, among which neighbours may be alike."""
    overall = _one_component(points, df)
    core = _held_out_choice(points, df, max_components, least_gain)
    if core.num_components > 1:
        core = em.improve(core, points, em.equal_weights(points))
    return Candidate(core if core.num_components > 1 else overall, overall)


def _as_points(draws: PyTree) -> tuple[np.ndarray, Layout, Any]:
    leaves, layout = jax.tree.leaves(draws), Layout.of(draws, 1)
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        types = jax.tree.map(lambda leaf: leaf.dtype.name, draws)
        raise TypeError(f"draws must be real, but they are {types}. {_CONSTRAINED}")
    count = trees.length(draws)
    points = as_rows(leaves, count)
    size = points.shape[1]
    if not np.isfinite(points).all():
        raise ValueError(
            "Some draws are missing, NaN or infinite. Check the sampler's run."
        )
    if (distinct := len(np.unique(points, axis=0))) < 2 * size + 8:
        raise ValueError(
            f"{distinct} distinct draws are too few for {size} dimensions. Run the "
            "sampler longer. If the leaves start with (chain, draw), pass "
            "num_batch_axes=2."
        )
    coarsest = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
    scaled = (points - points.mean(axis=0)) / np.maximum(
        np.abs(points).max(axis=0), 1e-300
    )
    if np.linalg.svd(scaled, compute_uv=False)[-1] < 2 * coarsest * math.sqrt(count):
        raise ValueError(
            "The draws lie on a plane: some coordinate is constant, or follows from "
            f"the others, as on a simplex or in a deterministic site. {_CONSTRAINED}"
        )
    return points, layout, jnp.result_type(*leaves, jnp.float32)


def _one_component(points: np.ndarray, df: float) -> Elliptical:
    diagonal = np.diag(points.std(axis=0))
    return em.shrunk_moments(points, em.equal_weights(points), diagonal, df)


def _held_out_choice(
    points: np.ndarray, df: float, max_components: int, least_gain: float
) -> Elliptical:
    """Fitted to half of the draws, with the components that the rest bear out."""
    count, size = points.shape
    is_held_out = np.arange(count) * min(_STRETCHES, count) // count % 2 == 1
    fitted, held_out = points[~is_held_out], points[is_held_out]
    limit = min(max_components, len(fitted) // max(50, size * (size + 3)))
    best = mixture = _one_component(points if limit < 2 else fitted, df)
    weights = em.equal_weights(fitted)
    best_score = mixtures.log_prob(best, held_out).mean()
    for _ in range(math.ceil(math.log2(max(limit, 1)))):
        mixture = em.split(mixture, fitted, weights, limit)
        for _ in range(3):  # a fresh split is slow to come apart
            mixture = em.improve(mixture, fitted, weights)
        score = mixtures.log_prob(mixture, held_out).mean()
        if score > best_score + least_gain:
            best, best_score = mixture, score
    return best
