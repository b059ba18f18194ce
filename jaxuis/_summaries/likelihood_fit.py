"""A maximum likelihood fit, and the test of one against another."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxuis._blocks.records import PyTree
from jaxuis._jax.layout import Layout
from jaxuis._optional import require
from jaxuis._summaries.digests import Digest, check_same_data
from jaxuis._summaries.intervals import bounds
from jaxuis._summaries.summaries import Summaries
from jaxuis._summaries.text import (
    MAX_ROWS,
    coordinate_names,
    number_format,
    tabulate,
    warning_lines,
)

_NOT_NESTED = (
    "The model with more parameters has the lower likelihood, so the two are not "
    "nested, or a fit stopped at a local maximum. Compare their AIC, or start the "
    "larger model from the smaller one's estimates."
)


class LogLikelihood(NamedTuple):
    """An estimate of the maximum, with its Monte Carlo error."""

    mean: float
    standard_error: float


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test.

    Attributes:
        statistic: Twice the gain in log likelihood.
        df: The number of parameters that were added.
        p_value: By the χ² law. In a test of a variance against zero, it is too large.
        monte_carlo_error: That of the statistic.
        warnings: Those of both fits, and any about the pair.
    """

    statistic: float
    df: int
    p_value: float
    monte_carlo_error: float
    warnings: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LikelihoodFit:
    """What `maximum_likelihood` returns. It prints as a regression table.

    Attributes:
        covariance: The inverse of the observed information, in the order of `names`.
        log_likelihood: At the maximum. It has only the constants that the model has.
        posteriors: Each group's x given the estimates, with its `mean` and
            `standard_deviation`.
        num_rows: Of the data.
        num_iterations: The steps that were tried.
        warnings: Empty if all is well.
    """

    covariance: np.ndarray
    log_likelihood: LogLikelihood
    posteriors: Summaries
    num_rows: int
    num_iterations: int
    warnings: tuple[str, ...]
    _params: np.ndarray
    _monte_carlo_error: np.ndarray
    _layout: Layout
    _digest: Digest | None = None  # older results have none
    _make_marginal: Callable[[PyTree], Any] | None = None  # it is not pickled

    @property
    def params(self) -> PyTree:
        """The estimates, shaped like the initial ones."""
        return self._layout.as_result(self._params)

    @property
    def standard_error(self) -> PyTree:
        """Their error over the data. It is NaN where the likelihood has no peak."""
        return self._layout.as_result(self._errors)

    @property
    def monte_carlo_error(self) -> PyTree:
        """How far they may be from the exact maximum, as a standard deviation."""
        return self._layout.as_result(self._monte_carlo_error)

    @property
    def names(self) -> list[str]:
        """Of each coordinate of `params`."""
        return coordinate_names(self._layout, "params")

    @property
    def aic(self) -> float:
        """Akaike's criterion: lower is better."""
        return 2 * (len(self._params) - self.log_likelihood.mean)

    @functools.cached_property
    def marginal(self) -> Any:
        """The model's `Marginal`, adapted at the estimates when it is first read."""
        if self._make_marginal is None:
            raise ValueError(
                "A fit that was pickled has neither the model nor the data. Call "
                "marginal_likelihood(...).adapt(key, fit.params)."
            )
        return self._make_marginal(self.params)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of Wald intervals."""
        lower, upper = bounds(self._params, self._errors, level)
        return self._layout.as_result(lower), self._layout.as_result(upper)

    def likelihood_ratio_test(self, other: "LikelihoodFit") -> LikelihoodRatio:
        """Of two nested models, in either order.

        It raises unless they have the same groups, and the same values in the columns
        that both read.
        """
        if not isinstance(other, LikelihoodFit):
            raise TypeError(f"Pass another fit, and not a {type(other).__name__}.")
        small, large = sorted([self, other], key=lambda fit: len(fit._params))
        if small.num_rows != large.num_rows:
            raise ValueError(
                f"The fits have {self.num_rows:,} and {other.num_rows:,} rows. Fit "
                "both models to the same data."
            )
        doubts = check_same_data(small._digest, large._digest)
        if not (df := len(large._params) - len(small._params)):
            raise ValueError(
                "The fits have as many parameters as each other, so neither model is "
                "nested in the other. Compare their `aic`."
            )
        (low, low_error), (high, high_error) = (
            small.log_likelihood,
            large.log_likelihood,
        )
        statistic, error = 2 * (high - low), 2 * math.hypot(low_error, high_error)
        warnings = *small.warnings, *large.warnings, *doubts
        warnings += (_NOT_NESTED,) * (statistic < -4 * error)
        p_value = float(special.chdtrc(df, np.maximum(statistic, 0)))
        return LikelihoodRatio(statistic, df, p_value, error, warnings)

    def to_dataframe(self, *, test_against: float | None = None) -> Any:
        """A pandas DataFrame with a row for each parameter, and its 95% interval.

        With `test_against`, it also has the `z` and `p_value` of Wald's test that each
        parameter has that value. For the log of a scale, 0 tests a scale of 1.
        """
        columns = self._columns
        if test_against is not None:
            z = (self._params - test_against) / self._errors
            columns |= {"z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
        return require("pandas").DataFrame(columns, index=self.names)

    def __getstate__(self) -> dict[str, Any]:
        """Without the user's functions, which pickle may not take."""
        left_out = "_make_marginal", "marginal"
        return {name: x for name, x in vars(self).items() if name not in left_out}

    def __repr__(self) -> str:
        rows = [["", "estimate", "std. error", "2.5%", "97.5%", "MC error"]]
        for name, x, error, *ends, noise in zip(
            self.names[:MAX_ROWS], *self._columns.values(), strict=False
        ):
            digits = number_format(x, error / 10)
            cells = (f"{number:{digits}}" for number in (x, error, *ends))
            rows.append([name, *cells, f"{noise:.1g}"])
        hidden, (value, error) = len(self._params) - MAX_ROWS, self.log_likelihood
        return "\n".join(
            [
                *tabulate(rows),
                *[f"... and {hidden:,} more parameters"] * (hidden > 0),
                f"Log likelihood {value:.2f} ± {error:.2g}, AIC {self.aic:.1f}; "
                f"{self.num_rows:,} rows in {len(self.posteriors):,} groups",
                *warning_lines(self.warnings),
            ]
        )

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        lower, upper = bounds(self._params, self._errors, 0.95)
        return {
            "estimate": self._params,
            "standard_error": self._errors,
            "lower": lower,
            "upper": upper,
            "monte_carlo_error": self._monte_carlo_error,
        }
