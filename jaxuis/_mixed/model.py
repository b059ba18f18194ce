"""A model whose groups share some parameters, which are held as one vector."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._many.model import Model
from jaxuis._mixed.parameters import Parameters


class GroupDensity(Protocol):
    """A user's model of one group, at a position x and the user's own `params`."""

    def __call__(
        self, x: PyTree, rows: PyTree, is_real: Array, params: PyTree, /
    ) -> Array:
        """The log density of x and the group's padded rows."""

    def prior(self, x: PyTree, rows: PyTree, params: PyTree, /) -> Array:
        """That of x alone."""

    def sites(self, x: PyTree, rows: PyTree, params: PyTree, /) -> PyTree:
        """What is reported of x."""

    def latent_sites(self, x: PyTree, rows: PyTree, params: PyTree, /) -> PyTree:
        """The part of that which is x itself, on its own scale."""


class MixedModel(Model):
    """Its f is the position itself, and log Z is wanted too.

    Attributes:
        params: Where the free coordinates start.
    """

    def __init__(
        self,
        density: GroupDensity,
        parameters: Parameters,
        initial_position: PyTree,
        params: np.ndarray,
    ) -> None:
        def log_density(x: PyTree, rows: PyTree, is_real: Array, free: Array) -> Array:
            return density(x, rows, is_real, parameters(free))

        self.parameters, self.params = parameters, params
        self.dtype = np.dtype(jnp.result_type(float))
        self.eps = float(np.finfo(self.dtype).eps)
        shared = (params.astype(self.dtype),)
        super().__init__(log_density, lambda x, _: x, initial_position, shared)
        self.wants_log_z = True
