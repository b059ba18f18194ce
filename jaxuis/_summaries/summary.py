"""From replicates to means, standard errors and warnings."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, trees
from jaxuis._jax.layout import Layout, as_vector
from jaxuis._optional import require
from jaxuis._summaries.bayes_factor import BayesFactor
from jaxuis._summaries.intervals import bounds
from jaxuis._summaries.moments import Moments, measure, merge
from jaxuis._summaries.posterior import Posterior, QuantilesAndDraws
from jaxuis._summaries.text import (
    MAX_ROWS,
    coordinate_names,
    name_coordinates,
    number_format,
    tabulate,
    warning_lines,
)
from jaxuis.diagnostics import WeightReport
from jaxuis.diagnostics._meetings import are_slow, tail_exponent

_FEW_REPLICATES = 30  # with fewer, a standard error is itself over 13% off
_DOMINANT_SHARE = 0.25  # of Σ d⁴ / (Σ d²)²: one replicate holds half the variance
_NOT_INDEPENDENT = (
    "The two runs used the same random numbers, so the standard error is wrong. Give "
    "each run its own key, or go on from the first with start=."
)

# The replicates that a key gave: its bytes, the first index, and one past the last.
Span = tuple[bytes, int, int]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(Posterior):
    """The average of independent replicates. It prints as a table.

    `mean`, `standard_error` and `inefficiency` are shaped like one value, with
    NumPy float64 leaves. Only `estimate` and `evidence` set the four attributes below.

    Attributes:
        num_particles: The N that was used.
        weights: The pilot's `diagnostics.WeightReport`. For a `WeightedProposal`, its
            weights are the Ẑ of whole blocks.
        pilot_cost: Weight evaluations spent before the run.
        is_quasi_random: Whether the particles were quasi-random.
    """

    _moments: Moments
    _layout: Layout
    _notes: tuple[str, ...] = ()
    num_particles: int | None = None
    weights: WeightReport | None = None
    pilot_cost: int = 0
    is_quasi_random: bool = False
    _target_variance: np.ndarray | None = None
    _name: str = "value"
    _spans: tuple[Span, ...] = ()
    _posterior: QuantilesAndDraws | None = None
    _CURE: ClassVar[str] = ""  # for a caller whose user chose no proposal

    def __post_init__(self) -> None:
        outcomes.check_statuses(self._moments.statuses)

    @property
    def num_replicates(self) -> int:
        """How many replicates were averaged."""
        return self._moments.size

    @property
    def mean(self) -> PyTree:
        """Their average."""
        return self._layout.as_result(self._moments.mean)

    @property
    def standard_error(self) -> PyTree:
        """The Monte Carlo error of `mean`."""
        return self._layout.as_result(self._errors)

    @property
    def standard_deviation(self) -> PyTree:
        """From `estimate`: the spread of f under the target, as the pilot saw it."""
        spread = self._deviations
        return None if spread is None else self._layout.as_result(spread)

    @property
    def effective_samples(self) -> PyTree:
        """From `estimate`: how many exact draws would give each standard error.

        It is NaN where f is constant, and None for a summary made in another way.
        """
        return (
            None
            if self._target_variance is None
            else self._layout.as_result(self._worth)
        )

    @property
    def cost(self) -> int:
        """Their weight evaluations, in all."""
        return round(self._moments.totals[0])

    @property
    def mean_cost(self) -> float:
        """Weight evaluations for each replicate."""
        return self._moments.totals[0] / self.num_replicates

    @property
    def mean_meeting_time(self) -> float:
        """The average meeting time; 0 for methods without a coupling."""
        return self._moments.totals[1] / self.num_replicates

    @property
    def inefficiency(self) -> PyTree:
        """A replicate's variance times its mean cost. Smaller is better."""
        return self._layout.as_result(self._errors**2 * self._moments.totals[0])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the result, each with a cure."""
        found = _warnings(self._moments, self._layout, self._name)
        return (
            *self._notes,
            *(f"{fault} {self._CURE or cure}" for fault, cure in found),
        )

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of the means' Monte Carlo intervals. See `credible_interval` too."""
        df = self.num_replicates - 1
        lower, upper = bounds(self._moments.mean, self._errors, level, df)
        return self._layout.as_result(lower), self._layout.as_result(upper)

    def merge(self, other: "Summary") -> "Summary":
        """The means of both runs' replicates. It warns if it sees them overlap."""
        if self._layout != other._layout:
            raise ValueError(
                f"Only summaries of one shape merge, not {self._layout} and "
                f"{other._layout}."
            )
        notes = (*self._notes, *other._notes, *self._overlap_warning(other))
        return Summary(
            merge(self._moments, other._moments),
            self._layout,
            tuple(dict.fromkeys(notes)),
            pilot_cost=self.pilot_cost + other.pilot_cost,
            _name=self._name,
            _spans=self._spans + other._spans,
        )

    def bayes_factor(self, other: "Summary") -> BayesFactor:
        """This model's evidence over the other's, from two summaries of log Z.

        The two runs must be independent, so give them different keys. The result has
        `value`, `interval(level)`, `log_value`, its `standard_error`, and `warnings`.
        """
        for summary in (self, other):
            if (
                not isinstance(summary, Summary)
                or summary._target_variance is not None
                or summary._layout.shapes != ((),)
            ):
                raise TypeError(
                    "A Bayes factor needs two summaries of log Z, from evidence or "
                    "from replicates of log_normalizer. Those of estimate hold "
                    "means."
                )
        return BayesFactor(
            (self._moments.mean - other._moments.mean).item(),
            np.hypot(self._errors, other._errors).item(),
            (
                *(f"In the numerator: {text}" for text in self.warnings),
                *(f"In the denominator: {text}" for text in other.warnings),
                *self._overlap_warning(other),
            ),
        )

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each coordinate.

        It has `mean`, its `monte_carlo_error`, and any `standard_deviation`. A quantile
        has such columns as `2.5%` and `2.5% monte_carlo_error`.
        """
        columns = {"mean": self._moments.mean, "monte_carlo_error": self._errors}
        if self._deviations is not None:
            columns["standard_deviation"] = self._deviations
        if self._posterior:
            columns |= self._posterior.columns("", slice(None))
        names = coordinate_names(self._layout, self._name)
        return require("pandas").DataFrame(columns, index=names)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's data: one chain, with `total_variation` as a coordinate.

        Any of the `warnings` is also raised as a Python warning.
        """
        return self._as_arviz(self.warnings)

    def __repr__(self) -> str:
        columns = self._moments.mean, self._errors, self._deviations
        names = coordinate_names(self._layout, self._name)
        cells = self._cells(*columns, slice(MAX_ROWS))
        rows = [[name, *row] for name, row in zip(["", *names], cells, strict=False)]
        if self._deviations is None:  # there is no credible interval to mistake it for
            rows[0].append("95% MC interval")
            ends = map(as_vector, self.interval())
            for row, *numbers in zip(rows[1:], *columns[:2], *ends, strict=False):
                spec = number_format(*numbers[:2])
                row.append(" to ".join(format(x, spec) for x in numbers[2:]))
        lines = tabulate(rows)
        if len(names) > MAX_ROWS:
            lines.append(f"... and {len(names) - MAX_ROWS:,} more")
        return "\n".join([*lines, *self._footer(), *warning_lines(self.warnings)])

    def _footer(self) -> list[str]:
        lines, size = [], f" of N = {self.num_particles}" if self.num_particles else ""
        size += " quasi-random particles" if self.is_quasi_random else ""
        lines.append(
            f"{self.num_replicates:,} replicates{size}, {self.cost:,} weight "
            "evaluations"
        )
        if self._target_variance is not None and np.isfinite(self._worth).any():
            least = float(f"{np.nanmin(self._worth):.2g}")
            lines.append(f"Precision: at least {least:,.0f} effective samples")
        if self.weights is not None:
            lines.append(f"Weights: {self.weights}")
        return lines

    @property
    def _errors(self) -> np.ndarray:
        return self._moments.spread / math.sqrt(self.num_replicates - 1 or math.nan)

    @property
    def _deviations(self) -> np.ndarray | None:
        variance = self._target_variance
        return None if variance is None else np.sqrt(variance)

    @property
    def _worth(self) -> np.ndarray:
        assert self._target_variance is not None
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratio = self._target_variance / self._errors**2
        return np.where(self._target_variance > 0, ratio, np.nan)

    def _overlap_warning(self, other: "Summary") -> list[str]:
        shares_keys = any(
            key == other_key and start < other_stop and other_start < stop
            for key, start, stop in self._spans
            for other_key, other_start, other_stop in other._spans
        )
        # `summarize` never sees a key, but a repeated run gives itself away. Runs with
        # at most two values, whose kurtosis is 1 + skewness², can agree by chance.
        mine, theirs = self._moments, other._moments
        is_repeat = (
            not (self._spans and other._spans)
            and mine.size >= _FEW_REPLICATES
            and np.any(mine.kurtosis > 1.001 * (1 + mine.skewness**2))
            and all(map(np.array_equal, mine, theirs))
        )
        return [_NOT_INDEPENDENT] if shares_keys or is_repeat else []


def summarize(estimates: Any) -> Summary:
    """Average a batch of independent estimates, on the host and in float64.

    Every batch axis is pooled. To summarise a function of the values, pass
    `estimates._replace(value=...)`.

    Args:
        estimates: A batch of them, as from `replicate` or `jax.vmap`.

    Returns:
        A `Summary`, with means, standard errors and warnings.

    Raises:
        ValueError: If any replicate failed, with the count, the cause and the cure.

    Examples:
        >>> values = {"height": jnp.linspace(2.0, 4.0, 101)}
        >>> ones, ok = jnp.ones(101), jnp.zeros(101, int)
        >>> print(uis.summarize(uis.Estimate(values, 8 * ones, ones, ok)))
                 mean  MC error of mean  95% MC interval
        height  3.000             0.058   2.884 to 3.116
        101 replicates, 808 weight evaluations
    """
    layout = layout_of(estimates)
    return Summary(measure(estimates), layout)


def layout_of(estimates: Any) -> Layout:
    """The shape of one value in a batch of estimates, after checking the batch."""
    if not all(
        hasattr(estimates, field)
        for field in ("value", "cost", "meeting_time", "status")
    ):
        raise TypeError(
            f"Expected a batch of Estimates, but got {type(estimates).__name__}. Pass "
            "the whole result, or result._replace(value=...), so that failures can be "
            "seen."
        )
    if trees.is_traced(estimates):
        raise TypeError(
            "A summary is made on the host, outside jit, vmap and grad. Inside them, "
            "use value.mean(axis=0), which is NaN if a replicate failed."
        )
    batch = np.shape(estimates.status)
    leaves = jax.tree.leaves(estimates.value)
    shapes = [np.shape(leaf) for leaf in leaves]
    if not batch or 0 in batch or any(shape[: len(batch)] != batch for shape in shapes):
        raise ValueError(
            f"Expected replicates on leading axes, but status has shape {batch} and "
            f"value has {shapes}. Make a batch with replicate or jax.vmap."
        )
    checks.check_real(leaves)
    return Layout.of(estimates.value, len(batch))


def is_dominated(kurtosis: Any, num_replicates: Any) -> Any:
    """Whether one or two replicates make up most of the variance."""
    return kurtosis > _DOMINANT_SHARE * num_replicates


def slow_meetings(long_meetings: np.ndarray) -> float | None:
    """The exponent of the meeting times' tail, if their variance looks infinite."""
    return tail_exponent(long_meetings)[0] if are_slow(long_meetings) else None


def _warnings(moments: Moments, layout: Layout, root: str) -> Iterator[tuple[str, str]]:
    """Each fault, and its cure."""
    if moments.size < _FEW_REPLICATES:
        yield (
            f"{moments.size} replicates are too few for a reliable standard error.",
            "Run 100 or more.",
        )
        return
    if (is_odd := is_dominated(moments.kurtosis, moments.size)).any():
        yield (
            "One or two replicates make up most of the variance of "
            f"{name_coordinates(layout, is_odd, root)}, so the interval there "
            "cannot be trusted.",
            "Raise num_particles, or use a proposal that is wider where f is large.",
        )
    if (exponent := slow_meetings(moments.long_meetings)) is not None:
        yield (
            f"The meeting times have a heavy tail, like t^-{exponent:.1f}, so the "
            "variance may be infinite and the intervals cannot be trusted.",
            "Raise num_particles, or use a proposal with heavier tails, such as that "
            "of proposals.fit.",
        )
