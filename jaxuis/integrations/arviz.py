"""Signed samples as ArviZ data, for plotting."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import TestFunction
from jaxuis._estimators.signed import SignedSample
from jaxuis._jax import checks, trees
from jaxuis._jax.keys import host_generator
from jaxuis._jax.memory import HostMap
from jaxuis._optional import require

__all__ = ["to_inference_data"]


def to_inference_data(
    key: Array,
    samples: SignedSample,
    f: TestFunction | None = None,
    *,
    num_draws: int = 4000,
) -> Any:
    """Resample a batch of signed samples into a posterior group with one chain.

    This step is approximate: negative weights cannot be resampled and are left out,
    which brings back a bias like that of SNIS. Use it for pictures, with a large
    `num_particles`, and take numbers from `summarize`. ArviZ's R-hat and effective
    sample size mean nothing for these draws.

    Args:
        key: A PRNG key.
        samples: One signed sample or a batch of them.
        f: Applied to each draw, such as `Posterior.constrain`. A dict's keys name
            the variables.
        num_draws: How many to draw, with replacement.

    Returns:
        ArviZ's container, with a posterior group.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> sample = uis.signed_sample(key, *problem, num_particles=1000)
        >>> data = uis.integrations.arviz.to_inference_data(jax.random.key(1), sample)
        >>> data.posterior["x"].shape
        (1, 4000)
    """
    arviz = require("arviz")
    outcomes.check_all_ok(samples.status)
    weights = np.asarray(samples.weights, float).ravel()
    positive = np.flatnonzero(weights > 0)
    rng = host_generator(checks.check_key(key))
    count = checks.check_count("num_draws", num_draws)
    picks = rng.choice(positive, count, p=weights[positive] / weights[positive].sum())
    draws = trees.take(trees.merge_axes(samples.particles, samples.weights.ndim), picks)
    draws = draws if f is None else HostMap(f, trees.take(draws, 0))(draws)
    variables = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        variables[name] = np.asarray(leaf)[None]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables)
    return arviz.from_dict({"posterior": variables})
