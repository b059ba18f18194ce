"""Student-t mixtures while they are being fitted: on flat points, and on the host.

Each is an `Elliptical` whose leaves are NumPy arrays in float64.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from scipy import special

from jaxuis._jax.layout import Layout
from jaxuis.proposals._adaptive import products
from jaxuis.proposals._distributions.elliptical import Elliptical
from jaxuis.proposals._distributions.radius import radius


def single(loc: np.ndarray, factor: np.ndarray, df: float) -> Elliptical:
    """A mixture of one."""
    arrays = np.zeros(1), loc[None], factor[None], np.linalg.inv(factor)[None]
    return Elliptical(*arrays, Layout.of(loc), float(df))


def blend(parts: list[tuple[float, Elliptical]]) -> Elliptical:
    """A mixture of mixtures, in these proportions and with the first one's `df`."""
    laws = [law for _, law in parts]
    log_weights = np.concatenate([np.log(x) + law.log_weights for x, law in parts])
    _, *arrays = map(np.concatenate, zip(*map(jax.tree.leaves, laws), strict=True))
    leaves = special.log_softmax(log_weights), *arrays
    return jax.tree.unflatten(jax.tree.structure(laws[0]), leaves)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """A Cholesky factor, with enough on the diagonal to survive rounding."""
    return np.linalg.cholesky(matrix + np.diag(1e-12 * np.diag(matrix) + 1e-200))


def to_device(law: Elliptical, layout: Layout, dtype: DTypeLike) -> Elliptical:
    """The same mixture, to draw particles of this layout in compiled code."""
    law = dataclasses.replace(law, layout=layout)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), law)


def to_host(law: Elliptical) -> Elliptical:
    """The inverse of `to_device`."""
    law = jax.tree.map(lambda leaf: np.asarray(leaf, float), law)
    return blend([(1, dataclasses.replace(law, layout=Layout.of(law.locs[0])))])


def sample(law: Elliptical, rng: np.random.Generator, count: int) -> np.ndarray:
    """Independent points."""
    picks = rng.choice(law.num_components, count, p=law.shares)
    lengths = radii(law, 1 - rng.random(count))
    return law.locs[picks] + lengths[:, None] * directions(law, rng, picks)


def radii(law: Elliptical, tails: np.ndarray) -> np.ndarray:
    """The Mahalanobis distances beyond which a component has these masses."""
    return radius(tails, law.size, law.df, np)


def directions(
    law: Elliptical, rng: np.random.Generator, picks: np.ndarray
) -> np.ndarray:
    """Random steps of Mahalanobis length one, in the components picked."""
    steps = rng.standard_normal((len(picks), law.size))
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    for k, factor in enumerate(law.factors):
        steps[picks == k] = steps[picks == k] @ factor.T
    return steps


def log_prob(law: Elliptical, points: np.ndarray) -> np.ndarray:
    """The log density at each point."""
    values = products.log_density(products.on_device(points), products.terms_of(law))
    return np.asarray(values, float)[: len(points)]
