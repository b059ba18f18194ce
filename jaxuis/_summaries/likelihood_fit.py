"""A maximum likelihood fit, and the test of one against another."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.records import PyTree
from jaxuis._jax.layout import Layout
from jaxuis._summaries.digests import Digest, check_same_data
from jaxuis._summaries.estimates import Estimates
from jaxuis._summaries.prediction import Prediction
from jaxuis._summaries.summaries import Summaries
from jaxuis._summaries.text import coordinate_names, warning_lines

# With fewer groups for each parameter, a sandwich is well known to be too small.
_GROUPS_FOR_EACH, _LEAST_GROUPS = 5, 30
_FEW_GROUPS = (
    "Robust errors need many groups, and with {} they are likely to be too small. "
    "Report the larger of them and the model's own."
)
_GIVE_BACK = (
    "This needs the model and the data, which a pickle does not hold. To give them "
    "back, call maximum_likelihood as before, with this fit's params as "
    "initial_params. It has no way left to climb."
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
class LikelihoodFit(Estimates):
    """What `maximum_likelihood` returns. It prints as a regression table.

    Attributes:
        covariance: The inverse of the observed information, or the sandwich if
            `is_robust`; in the order of `names`.
        log_likelihood: At the maximum. It has only the constants that the model has.
        posteriors: Each group's x given the estimates, with its `mean` and
            `standard_deviation`, and any quantiles and draws that were asked for.
        num_rows: Of the data.
        num_iterations: The steps that were tried.
        warnings: Empty if all is well.
        is_robust: Whether the errors are those of `robust`.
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
    # Results of older releases lack the rest.
    _digest: Digest | None = None
    _model: Any = None  # a `FittedModel`, which is not pickled
    _: dataclasses.KW_ONLY
    is_robust: bool = False
    _names: tuple[str, ...] = ()
    _bounds: np.ndarray | None = None
    _is_fixed: np.ndarray | None = None
    _num_free: int = 0
    _terms: np.ndarray | None = None  # each group's log likelihood, and then its score
    _weights: np.ndarray | None = None

    @property
    def names(self) -> list[str]:
        """Of each coordinate of `params`."""
        return [*self._names] or coordinate_names(self._layout, "params")

    @property
    def aic(self) -> float:
        """Akaike's criterion: lower is better. It is NaN for a survey's weights."""
        is_survey = self.is_robust and self._weights is not None
        return math.nan if is_survey else 2 * (self._df - self.log_likelihood.mean)

    @property
    def group_log_likelihoods(self) -> np.ndarray:
        """Each group's, without its weight, in the order of `posteriors.labels`."""
        return self._with_terms()[:, 0].copy()

    @property
    def group_scores(self) -> PyTree:
        """Their gradients: like `params`, with the groups first. NaN if fixed.

        Times `covariance`, a group's score is about how far it moves the estimates.
        """
        return self._layout.as_result(self._with_terms()[:, 1:])

    @functools.cached_property
    def marginal(self) -> Any:
        """The model's `Marginal`, adapted at the estimates when it is first read."""
        return self._with_model().marginal(self.params)

    def robust(self) -> "LikelihoodFit":
        """The same fit with the sandwich covariance, clustered by group.

        Its errors hold if the model is wrong within groups, or if `weights` are a
        survey's, with the groups as its sampling units. For G groups it has the usual
        factor G / (G - 1).
        """
        if self.is_robust:
            return self
        scores = np.nan_to_num(self._with_terms()[:, 1:])
        weights = np.ones(len(scores)) if self._weights is None else self._weights
        scores, count = weights[:, None] * scores, np.count_nonzero(weights)
        meat = scores.T @ scores * (count / (count - 1) if count > 1 else np.nan)
        has_no_peak = np.isnan(self._errors)[:, None]
        bread = np.where(has_no_peak, np.nan, np.nan_to_num(self.covariance))
        is_few = count < max(_GROUPS_FOR_EACH * self._df, _LEAST_GROUPS)
        return dataclasses.replace(
            self,
            covariance=bread @ meat @ bread.T,
            warnings=(*self.warnings, *[_FEW_GROUPS.format(count)] * int(is_few)),
            is_robust=True,
        )

    def profile_interval(
        self, key: Array, name: str, level: float = 0.95
    ) -> tuple[float, float]:
        """The values of one parameter that a likelihood-ratio test would not reject.

        It is better than Wald's interval for a variance. An end is infinite, or the
        parameter's bound, if the likelihood never falls far enough on that side.

        Args:
            key: A PRNG key.
            name: As the table prints it.
            level: The confidence level.
        """
        self._refuse_robust("A profile interval")
        return self._with_model().profile_interval(key, name, level)

    def predict(
        self,
        key: Array,
        fn: Callable[[PyTree, PyTree, PyTree], PyTree],
        data: Any,
        *,
        groups: Any = None,
    ) -> Prediction:
        """For each row, `fn(x, row, params)` averaged over x.

        That is over the posterior of a group that the fit knows. For a new label, or
        with no `groups`, it is over the prior, which gives a population average.

        Args:
            key: A PRNG key.
            fn: It may return any pytree.
            data: A table or a pytree of arrays, with the columns that `fn` reads.
            groups: A label for each row, or the names of the columns that have them.
        """
        model = self._with_model()
        return model.predict(key, fn, data, groups, self.covariance, self.warnings)

    def estimate_each(
        self, key: Array, f: Callable[..., PyTree] | None = None, **options: Any
    ) -> Summaries:
        """`jaxuis.estimate_each` for the groups, with `params` held at the estimates.

        It takes that call's `f` and options, such as `quantiles` and `num_draws`.
        """
        return self._with_model().estimate_each(key, f, **options)

    def likelihood_ratio_test(self, other: "LikelihoodFit") -> LikelihoodRatio:
        """Of two nested models, in either order.

        It raises unless they have the same groups and weights, and the same values in
        the columns that both read.
        """
        if not isinstance(other, LikelihoodFit):
            raise TypeError(f"Pass another fit, and not a {type(other).__name__}.")
        small, large = sorted([self, other], key=lambda fit: fit._df)
        for fit in (small, large):
            fit._refuse_robust("A likelihood-ratio test")
        if small.num_rows != large.num_rows:
            raise ValueError(
                f"The fits have {self.num_rows:,} and {other.num_rows:,} rows. Fit "
                "both models to the same data."
            )
        doubts = check_same_data(small._digest, large._digest)
        if not (df := large._df - small._df):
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

    def __getstate__(self) -> dict[str, Any]:
        """Without the user's functions, which pickle may not take."""
        left_out = "_model", "marginal"
        return {name: x for name, x in vars(self).items() if name not in left_out}

    def __repr__(self) -> str:
        (value, error), lines = self.log_likelihood, self._lines()
        aic = "" if self.is_robust and math.isnan(self.aic) else f", AIC {self.aic:.1f}"
        lines.append(
            f"Log likelihood {value:.2f} ± {error:.2g}{aic}; {self.num_rows:,} rows in "
            f"{len(self.posteriors):,} groups"
        )
        if self.is_robust:
            survey = ", for a survey's weights" * (self._weights is not None)
            lines.append(f"Standard errors are robust and clustered by group{survey}")
        elif self._weights is not None:
            lines.append(
                "Standard errors take weights as counts of groups; for a survey's, "
                "call robust()"
            )
        return "\n".join([*lines, *warning_lines(self.warnings)])

    @property
    def _df(self) -> int:
        return self._num_free or len(self._params)

    def _with_model(self) -> Any:
        if self._model is None:
            raise ValueError(_GIVE_BACK)
        return self._model

    def _with_terms(self) -> np.ndarray:
        if self._terms is None:
            raise ValueError(f"This fit was stored without its scores. {_GIVE_BACK}")
        return self._terms

    def _refuse_robust(self, what: str) -> None:
        if self.is_robust:
            raise ValueError(
                f"{what} takes the likelihood to be right, so it does not go with "
                "robust errors or a survey's weights. Use Wald's interval(), or the "
                "fit from before robust()."
            )
