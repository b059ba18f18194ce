"""What a fit can do while it still has its model and its data."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, trees
from jaxuis._many.groups import Groups
from jaxuis._many.model import Model, of_position_and_row
from jaxuis._marginal.marginal import Marginal, lay_out
from jaxuis._mixed.model import MixedModel
from jaxuis._mixed.parameters import pseudo_inverse
from jaxuis._mixed.prediction import predict
from jaxuis._mixed.profile_interval import profile_interval
from jaxuis._mixed.setting import Setting, passing_over_groups
from jaxuis._summaries.digests import Digest, digest_of
from jaxuis._summaries.prediction import Prediction
from jaxuis._summaries.summaries import Summaries


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel:
    """`LikelihoodFit` describes the methods.

    Attributes:
        free: The estimates of the free coordinates, with their `covariance`.
        num_components: The most that a group's proposal had.
        is_wide: Whether the fit was made in float64.
    """

    key: Array
    setting: Setting
    free: np.ndarray
    covariance: np.ndarray
    digest: Digest
    num_components: int
    is_wide: bool

    def marginal(self, params: PyTree) -> Marginal:
        setting, (_, groups) = self.setting, self._read()
        data = groups.rows, groups.sorting, setting.weights, setting.initial_position
        options = self.num_components, setting.options.fence
        marginal = lay_out(setting.density, *data, *options)
        return marginal.adapt(self.key, trees.as_jax(params))

    def estimate_each(
        self, key: Array, f: Callable[..., PyTree] | None, **options: Any
    ) -> Summaries:
        setting = self.setting

        def sites(x: PyTree, rows: PyTree, _: Array, free: Array) -> PyTree:
            return setting.density.sites(x, rows, setting.parameters(free))

        with self._again() as (fitted, _):
            given = setting.initial_position, fitted.shared, sites
            model = Model(fitted.log_density, of_position_and_row(f), *given)
            return setting.options.job(**options).run(key, model, setting.source)

    def predict(
        self,
        key: Array,
        fn: Callable[..., PyTree],
        data: Any,
        groups: Any,
        covariance: np.ndarray,
        notes: tuple[str, ...],
    ) -> Prediction:
        inverse = pseudo_inverse(self.setting.parameters.on_host(self.free)[1])
        estimates = self.free, inverse @ covariance @ inverse.T
        with self._again() as (_, known):
            found = predict(key, self.setting, known, estimates, fn, data, groups)
        return dataclasses.replace(found, _notes=notes)

    def profile_interval(
        self, key: Array, name: str, level: float
    ) -> tuple[float, float]:
        parameters, key = self.setting.parameters, checks.check_key(key)
        level, places = (
            checks.check_probability("level", level),
            parameters.places(name),
        )
        if len(places) > 1:
            raise ValueError(
                f"{name!r} has {len(places)} coordinates. Name one, such as "
                f"{parameters.names[places[0]]!r}."
            )
        if (name := parameters.names[places[0]]) not in parameters.free_names:
            raise ValueError(
                f"{name!r} is fixed, or is tied to others by its constraint, so it has "
                "no profile. Make it a free parameter of its own."
            )
        place = parameters.free_names.index(name)
        with self._again() as (model, groups):
            objective = self.setting.objective(key, model, groups)
            ends = profile_interval(objective, self.covariance, place, level)
        is_moved = np.arange(len(self.free)) == place
        each = (parameters.on_host(np.where(is_moved, x, self.free))[0] for x in ends)
        lower, upper = sorted(float(values[places[0]]) for values in each)
        return lower, upper

    @contextlib.contextmanager
    def _again(self) -> Iterator[tuple[MixedModel, Groups]]:
        with jax.enable_x64(self.is_wide), passing_over_groups():
            yield self._read()

    def _read(self) -> tuple[MixedModel, Groups]:
        model, groups = self.setting.read(self.free)
        if digest_with_weights(groups, self.setting.weights) != self.digest:
            raise ValueError(
                "The data have been changed in place since the fit. Fit them again, or "
                "give maximum_likelihood a copy."
            )
        return model, groups


def digest_with_weights(groups: Groups, weights: np.ndarray | None) -> Digest:
    """Groups can trade places only if their weights are the same."""
    # A weight of one has the tag of no weight.
    tags = 0 if weights is None else (weights - 1).astype(np.float32).view(np.uint32)
    return digest_of(groups.columns, groups.members, tags)
