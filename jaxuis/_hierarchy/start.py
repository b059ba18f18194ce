"""The mode of the shared parameters, by the climb of `maximum_likelihood`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._jax.compiling import compile_once
from jaxuis._many.job import Shards
from jaxuis._mixed import verdict
from jaxuis._mixed.climb import reach, updated
from jaxuis._mixed.model import MixedModel
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.point import Point
from jaxuis._mixed.procedure import Procedure
from jaxuis._summaries.reasons import describe

# These are only for a start: the rounding that matters, the steps, and the budget.
_TOLERANCE, _MAX_STEPS, _MAX_COST = 0.03, 400, 2e4


class Start(NamedTuple):
    """Where the sampling begins.

    Attributes:
        factor: A Cholesky factor of a rough covariance.
        reasons: The engine's verdict on each group there.
        is_flat: Whether the posterior has no peak in each parameter.
    """

    point: Point
    factor: np.ndarray
    reasons: np.ndarray
    is_flat: np.ndarray
    is_coarse: bool


class Penalised(Objective):
    """Each group has an equal share of the log hyperprior."""

    runs_chains = False

    def __init__(
        self,
        model: MixedModel,
        shards: Shards,
        key: Array,
        log_prior: Callable[..., Any],
    ) -> None:
        super().__init__(model, shards, np.ones(len(shards.groups)), key)
        self._prior = compile_once(jax.value_and_grad(log_prior), *model.shared)
        if not np.isfinite(self._share(model.params)).all():
            raise ValueError(
                "The hyperprior or its gradient is not finite at initial_params. Start "
                "inside its support, and take a scale by its logarithm."
            )

    def at(self, *args: Any, **options: Any) -> Point:
        point = super().at(*args, **options)
        value = point.terms.value + self._share(point.params)[None]
        return point._replace(terms=point.terms._replace(value=value), own=value)

    def _share(self, params: np.ndarray) -> np.ndarray:
        value, gradient = jax.device_get(self._prior(params.astype(self.model.dtype)))
        return np.append(value, gradient) / self.num_groups


def find_start(
    objective: Penalised, first: Point, may_widen: bool, report: Callable[..., Any]
) -> Start:
    """Raise if a group can have no answer. Sampling does not need the exact mode."""
    verdict.refuse_start(objective, first)
    limits = _TOLERANCE, _MAX_STEPS, _MAX_COST, may_widen
    procedure = Procedure(objective, objective.at(first.params, first), *limits, report)
    peak, point, checked = procedure.approach(), procedure.point, procedure.checked
    assert checked is not None
    if procedure.lacks_an_answer:
        named = describe(objective.shards.groups.labels, checked.reasons)
        raise ValueError(f"Some groups have no integral: {' '.join(named)}")
    if peak:
        basis, is_flat = peak.curvature.basis, ~peak.has_peak
    else:
        basis = np.diag(np.diag(updated(None, point, [])) ** -0.5)
        is_flat = np.zeros(len(basis), bool)
    # A flat direction has a huge or arbitrary width.
    lengths = np.abs(basis / reach(point.params)[:, None]).max(axis=0)
    is_doubtful = peak.curvature.is_doubtful if peak else True
    basis = basis / np.where(is_doubtful, np.maximum(lengths, 1), 1)
    upper = np.linalg.qr(basis.T).R
    factor = upper.T * np.sign(np.diag(upper))
    return Start(point, factor, checked.reasons, is_flat, procedure.is_coarse)
