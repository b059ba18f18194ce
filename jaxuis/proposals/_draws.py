"""Other libraries' draws as one pytree, with one leading axis."""

import math
from typing import Any

import jax
import numpy as np

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, trees
from jaxuis._jax.data import is_list_of_numbers


def as_draws(draws: Any, num_batch_axes: int = 1) -> PyTree:
    """NumPy leaves, from a pytree, BlackJAX's states or ArviZ's data."""
    num_batch_axes = checks.check_count("num_batch_axes", num_batch_axes)
    draws = getattr(draws, "posterior", draws)
    if hasattr(draws, "data_vars"):  # xarray, which names its axes
        axes = [axis for axis in ("chain", "draw", "sample") if axis in draws.dims]
        if not axes:
            raise ValueError(
                "ArviZ data need a posterior group with the axes chain and draw."
            )
        variables = draws.data_vars.items()
        draws = {name: array.transpose(*axes, ...).values for name, array in variables}
        num_batch_axes = len(axes)
    elif hasattr(draws, "position") and hasattr(draws, "logdensity"):
        draws = draws.position
    elif hasattr(draws, "get_samples"):
        raise TypeError(
            "Pass draws, and not the sampler: "
            "Posterior.unconstrain(mcmc.get_samples())."
        )
    if trees.is_traced(draws):
        raise TypeError("Draws are read on the host, outside jit, vmap and grad.")

    draws = jax.tree.map(np.asarray, draws, is_leaf=is_list_of_numbers)
    batches = {leaf.shape[:num_batch_axes] for leaf in jax.tree.leaves(draws)}
    if len(batches) != 1 or len(batch := batches.pop()) != num_batch_axes:
        raise ValueError(
            "Every leaf must start with the same axes of draws, but the shapes are "
            f"{jax.tree.map(np.shape, draws)}."
        )
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[num_batch_axes:]), draws
    )
