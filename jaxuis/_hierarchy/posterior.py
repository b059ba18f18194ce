"""What `hierarchical` returns."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jaxuis._blocks.records import PyTree
from jaxuis._engine.knots import Chances, Knots
from jaxuis._engine.quantiles import Quantiles, invert
from jaxuis._hierarchy.chains import Replicates
from jaxuis._hierarchy.run import knots_of
from jaxuis._jax import checks
from jaxuis._summaries.cross_validation import CrossValidation
from jaxuis._summaries.summaries import Summaries
from jaxuis._summaries.summary import Summary

CURE = "Take each scale by its logarithm, and give it a firmer hyperprior. Or use NUTS."
_DRAWS_FOR_KNOTS = 2048


class Particles(NamedTuple):
    """The shared parameters at each particle of each block, with its share of that."""

    values: np.ndarray
    shares: np.ndarray
    replicates: Replicates

    def quantiles(self, levels: tuple[float, ...]) -> Quantiles:
        values = self.values.reshape(-1, self.values.shape[2])[:_DRAWS_FOR_KNOTS]
        shares = self.shares.ravel()[:_DRAWS_FOR_KNOTS]
        # About a draw, so that float32 keeps the digits that differ.
        centre = values[shares.argmax()]
        given = (values - centre).T, shares / shares.sum(), np.array(levels)
        knots = jax.device_get(knots_of(*given))
        is_below = (self.values - centre)[:, :, None, :, None] <= knots.values
        chances = np.einsum("bn,bn...->b...", self.shares, is_below)
        found = quantiles_from(levels, knots, self.replicates.of(chances))
        return found._replace(value=found.value + centre)


def quantiles_from(
    levels: tuple[float, ...], knots: Knots, chances: np.ndarray
) -> Quantiles:
    """From replicates of the chances at the knots."""
    gaps, count = chances - chances.mean(axis=0), len(chances) - 3
    products = (np.mean(gaps * np.roll(gaps, -i, -1), axis=0) / count for i in (0, 1))
    return invert(np.array(levels), knots, Chances(chances.mean(axis=0), *products))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HierarchicalPosterior(Summary):
    """What `hierarchical` returns: a `Summary` of the shared parameters, and more.

    Attributes:
        evidence: A `Summary` of log Z, which `bayes_factor` takes.
        posteriors: Each group's x, with the uncertainty of the shared parameters in it.
            Its i-th draws go with the i-th draw of those.
        num_points: How many points each group took, for each value of the parameters.
    """

    evidence: Summary
    posteriors: Summaries
    num_points: np.ndarray
    _folds: CrossValidation
    _particles: Particles
    _CURE: ClassVar[str] = CURE

    def leave_one_out(self) -> CrossValidation:
        """How well each group is predicted from all the others."""
        return self._folds

    def credible_interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of the shared parameters' equal-tailed intervals, at any level."""
        tail = (1 - checks.check_probability("level", level)) / 2
        ends = self._particles.quantiles((tail, 1 - tail)).value
        return self._layout.as_result(ends[0]), self._layout.as_result(ends[1])

    def _footer(self) -> list[str]:
        evidence, folds = self.evidence, self._folds
        return [
            f"Log evidence {evidence.mean:.2f} ± {evidence.standard_error:.1g}; "
            f"leave-one-group-out {folds.elpd:.2f} ± {folds.monte_carlo_error:.1g}",
            f"{len(self.posteriors):,} groups; effective sample size "
            f"{self.weights.ess_fraction if self.weights else np.nan:.0%}",
        ]
