"""A model with shared parameters, whose f is the position and then the score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import trees
from jaxuis._jax.layout import flatten_position
from jaxuis._many.model import Arguments, Model, summed
from jaxuis.proposals._laplace.curvature import value_and_gradient


class Shared(NamedTuple):
    """What may change without a new compilation.

    Attributes:
        units: A matrix to multiply the score by.
        wants_slopes: Whether f has the density's gradient in x, in place of x.
    """

    params: Any
    units: Any
    wants_slopes: Any


class ScoreModel(Model):
    """By Fisher's identity, the score's posterior mean is the gradient of log Z."""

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

        def log_density(
            x: PyTree, rows: PyTree, is_real: Array, params: Array, *_: Any
        ) -> Array:
            return joint(x, rows, is_real, self.params_layout.unflatten(params))

        self.dtype = np.dtype(jnp.result_type(float))
        self.eps = float(np.finfo(self.dtype).eps)
        super().__init__(
            log_density, lambda x, *_: x, initial_position, self.at(self.params)
        )
        self.wants_log_z = True

    def at(self, params: np.ndarray, units: np.ndarray | None = None) -> Shared:
        """With `units`, for a run of the chains; without, for fixed draws."""
        matrix = np.eye(len(params)) if units is None else units
        return Shared(
            params.astype(self.dtype),
            matrix.astype(self.dtype),
            np.array(units is None),
        )

    def rounded(self, params: np.ndarray) -> np.ndarray:
        return params.astype(self.dtype).astype(float)

    def __call__(self, arguments: Arguments) -> tuple[Array, Array]:
        x, item, (params, units, wants_slopes) = arguments

        def joint(both: Array) -> Array:
            return self.density((both[: len(x)], item, (both[len(x) :],)))

        both = jnp.concatenate([x, params])
        log_density, slopes = value_and_gradient(joint, both)(both)
        score = trees.matmul(units, slopes[len(x) :])
        first = jnp.where(wants_slopes, slopes[: len(x)], x)
        return log_density, jnp.concatenate([first, score])
