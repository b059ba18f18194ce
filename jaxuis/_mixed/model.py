"""A model whose groups share some parameters, which are held as one vector."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax.layout import flatten_position
from jaxuis._many.model import Model, summed


class MixedModel(Model):
    """Its f is the position itself, and log Z is wanted too."""

    def __init__(
        self,
        log_prior: Callable[..., Any],
        log_likelihood: Callable[..., Any],
        initial_position: PyTree,
        initial_params: PyTree,
    ) -> None:
        params, self.params_layout = flatten_position(initial_params)
        self.params = np.asarray(params, float)
        if not np.isfinite(params).all():
            raise ValueError(f"initial_params must be finite: {initial_params}.")
        joint = summed(log_prior, log_likelihood)

        def log_density(x: PyTree, rows: PyTree, is_real: Array, flat: Array) -> Array:
            return joint(x, rows, is_real, self.params_layout.unflatten(flat))

        self.dtype = np.dtype(jnp.result_type(float))
        self.eps = float(np.finfo(self.dtype).eps)
        shared = (self.params.astype(self.dtype),)
        super().__init__(log_density, lambda x, *_: x, initial_position, shared)
        self.wants_log_z = True
