"""Pictures of results and diagnostics. They need matplotlib.

Each draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxuis import diagnostics
from jaxuis._blocks import outcomes
from jaxuis._blocks.records import TestFunction
from jaxuis._estimators.signed import SignedSample
from jaxuis._jax import trees
from jaxuis._jax.data import read_array
from jaxuis._jax.layout import as_rows, as_vector
from jaxuis._optional import require
from jaxuis._summaries.cross_validation import CrossValidation
from jaxuis._summaries.estimates import Transformed
from jaxuis._summaries.likelihood_fit import LikelihoodFit
from jaxuis._summaries.posterior import percent
from jaxuis._summaries.summaries import Summaries
from jaxuis._summaries.summary import Summary
from jaxuis._summaries.text import coordinate_names
from jaxuis.diagnostics._meetings import as_times
from jaxuis.diagnostics._weights import default_tail_length

__all__ = [
    "folds",
    "forest",
    "inefficiency",
    "meeting_times",
    "signed_histogram",
    "tv_bound",
    "weight_tail",
]

_LABELLED_FOLDS = 15  # more labels would overlap


def meeting_times(times: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """P(τ > t) on log-log axes, where p finite weight moments give a slope of -p.

    Args:
        times: Those of `diagnostics.meeting_times`.
        label: The line's name in a legend.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> axes = uis.plots.meeting_times([1, 1, 1, 1, 2, 2, 3, 7])
    """
    ordered = np.sort(as_times(times)[1])
    steps = _steps(ordered[-1])[1:]
    survival = 1 - np.searchsorted(ordered, steps, side="right") / len(ordered)
    ax = _axes(ax, "t", "P(τ > t)")
    ax.loglog(steps[survival > 0], survival[survival > 0], ".-", label=label)
    return _finish(ax, label, is_blank=not survival.any())


def tv_bound(times: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """`diagnostics.tv_upper_bound` against t + 1, ± two standard errors.

    Args:
        times: Those of `diagnostics.meeting_times`.
        label: The line's name in a legend.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> axes = uis.plots.tv_bound([1, 1, 1, 1, 2, 2, 3, 7])
    """
    steps = _steps(np.max(as_times(times)[1]))
    bound, error = diagnostics.tv_upper_bound(times, steps)
    shown = bound > 0
    x, bound, error = steps[shown] + 1, bound[shown], error[shown]
    ax = _axes(ax, "t + 1", "bound on total variation after t steps")
    (line,) = ax.loglog(x, bound, ".-", label=label)
    lower = np.maximum(bound - 2 * error, bound / 10)
    ax.fill_between(
        x, lower, bound + 2 * error, color=line.get_color(), alpha=0.2, lw=0
    )
    return _finish(ax, label, is_blank=not shown.any())


def weight_tail(log_weights: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """The weights' survival function, which should fall faster than the dotted line.

    Args:
        log_weights: Those of `diagnostics.log_weights`.
        label: The line's name in a legend.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> key = jax.random.key(0)
        >>> axes = uis.plots.weight_tail(jax.random.normal(key, (1000,)))
    """
    report = diagnostics.check_weights(log_weights)
    if report.ess == 0:
        raise ValueError(
            "Every weight is zero. Move the proposal onto the target's support."
        )
    log_weights = np.sort(np.asarray(read_array("log_weights", log_weights), float))[
        ::-1
    ]
    weights = np.exp(log_weights - log_weights[0])
    weights /= weights.mean()
    ranks = np.unique(np.geomspace(1, max(np.sum(weights > 0.1), 1), 200).astype(int))
    ax = _axes(ax, "weight / mean weight", "share of draws above")
    text = f"k = {report.pareto_k:.2f}, ESS {report.ess_fraction:.1%}"
    text = f"{label}: {text}" if label else text
    (line,) = ax.loglog(weights[ranks - 1], ranks / len(weights), ".", ms=4, label=text)

    tail = np.array([min(default_tail_length(np.sum(weights > 0)), ranks[-1]), 1])
    edge = weights[tail[0] - 1] * np.sqrt(tail[0] / tail)
    is_first = len(ax.lines) == 1
    guide = "edge of finite variance" if is_first else None
    ax.loglog(edge, tail / len(weights), ":", color=line.get_color(), label=guide)
    return _finish(ax, text)


def signed_histogram(
    samples: SignedSample,
    f: TestFunction | None = None,
    *,
    bins: int | Sequence[float] = 40,
    density: Callable[[Any], Any] | None = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The density of a scalar f under pooled signed samples, unbiased in each bin.

    Args:
        samples: A batch of signed samples.
        f: Maps a particle to a scalar. None means that the particle is one.
        bins: The bins' edges, or how many to lay over the central 99% of the weight.
        density: A true density to draw beside it.
        label: For the legend.
        ax: Matplotlib axes.

    Returns:
        The axes.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> def one(key):
        ...     return uis.signed_sample(key, *problem, num_particles=4)
        >>> key = jax.random.key(0)
        >>> axes = uis.plots.signed_histogram(uis.replicate(one, key, 500))
    """
    outcomes.check_all_ok(samples.status)
    particles = trees.merge_axes(samples.particles, samples.weights.ndim)
    values = particles if f is None else jax.vmap(f)(particles)
    weights = np.asarray(samples.weights, float).ravel() / np.size(samples.status)
    if getattr(values, "shape", None) != weights.shape:
        raise ValueError("A histogram needs a scalar. Pass f, such as lambda x: x[0].")
    values = np.asarray(values, float)
    ends = np.quantile(
        values, [0.005, 0.995], weights=np.abs(weights), method="inverted_cdf"
    )
    masses, edges = np.histogram(values, bins, range=tuple(ends), weights=weights)
    ax = _axes(ax, "value", "density")
    ax.stairs(masses / np.diff(edges), edges, fill=True, alpha=0.5, label=label)
    if density is not None:
        grid = np.linspace(edges[0], edges[-1], 200)
        ax.plot(grid, jax.vmap(density)(grid), "k", lw=1, label="target")
    return _finish(ax, label or density)


def inefficiency(methods: Mapping[str, Sequence[Summary]], *, ax: Any = None) -> Any:
    """Variance times cost, summed over coordinates, against cost: a line a method.

    Args:
        methods: For each method's name, its summaries at several costs.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> def summary(n):
        ...     return uis.summarize_replicates(
        ...         lambda key: uis.snis(key, *problem, num_particles=n), key, 100
        ...     )
        >>> axes = uis.plots.inefficiency({"SNIS": [summary(4), summary(16)]})
    """
    ax = _axes(ax, "mean cost of a replicate", "variance x cost")
    for name, summaries in methods.items():
        totals = [sum(map(np.sum, jax.tree.leaves(s.inefficiency))) for s in summaries]
        ax.loglog(
            [summary.mean_cost for summary in summaries], totals, "o-", label=name
        )
    return _finish(ax, methods)


def forest(
    summaries: Summaries | Summary | LikelihoodFit | Transformed,
    coordinate: str | Sequence[str] | None = None,
    *,
    max_rows: int = 25,
    ax: Any = None,
) -> Any:
    """A row for each problem's posterior, or for each parameter of a fit.

    A problem has its mean, and its widest credible interval, or else two posterior
    deviations on each side. The thick part is the mean's Monte Carlo error, which is
    all that log Z has. A problem that is not reliable is red, and labelled with its
    reason. A parameter has its 95% confidence interval. The legend says which is which.

    Args:
        summaries: From `estimate_each` or `evidence_each`, which can be indexed to
            choose problems. Or a fit, or a `transform` of one. Or a `Summary`, with
            a row for each coordinate.
        coordinate: As the table names it, such as "beta[1]". By default the first. For
            the others, a list of those to show, and by default all.
        max_rows: With more problems, they are sorted by their means and not named.
        ax: Matplotlib axes.

    Returns:
        The axes.

    Examples:
        >>> found = uis.estimate_each(
        ...     jax.random.key(0), lambda x: -x**2 / 2, lambda x, y: -(y - x) ** 2 / 2,
        ...     [0.0, 2.0, 3.0], 0.0,
        ... )
        >>> axes = uis.plots.forest(found)
    """
    if isinstance(summaries, Summaries):
        names = coordinate_names(summaries._layout, summaries._name)
        (column,) = [0] if coordinate is None else _places(coordinate, names, most=1)
        rows, title = _problem_rows(summaries[:], column), names[column]
    elif isinstance(summaries, Summary):
        names = coordinate_names(summaries._layout, summaries._name)
        chosen = _places(names if coordinate is None else coordinate, names)
        rows, title, max_rows = (
            _coordinate_rows(summaries, names, chosen),
            "mean",
            len(chosen),
        )
    else:
        chosen = _places(
            summaries.names if coordinate is None else coordinate, summaries.names
        )
        rows, title, max_rows = (
            _parameter_rows(summaries, chosen),
            "estimate",
            len(chosen),
        )
    is_named = len(rows.labels) <= max_rows
    order = np.arange(len(rows.labels)) if is_named else np.argsort(rows.centres)
    ax = _axes(ax, title, "" if is_named else "problems, by their means")
    for is_drawn, colour in ((rows.is_sound, "C0"), (~rows.is_sound, "C3")):
        places, alpha = np.argsort(order)[is_drawn], 1 if is_named else 0.2
        for ends, width in rows.bars.values():
            ax.hlines(
                places, *(x[is_drawn] for x in ends), colour, lw=width, alpha=alpha
            )
        ax.plot(rows.centres[is_drawn], places, "o", color=colour, ms=1 + 3 * is_named)
    if is_named:
        ax.set_yticks(order, rows.labels)
    ax.set_ylim(len(order) - 0.5, -0.5)
    line = require("matplotlib.lines").Line2D
    keys = [line([], [], lw=width, label=x) for x, (_, width) in rows.bars.items()]
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    ax.legend(handles=keys, ncols=2, fontsize="small", **place)
    return ax


class _Rows(NamedTuple):
    """Those of a forest. `bars` has each kind's ends and thickness, by its name."""

    labels: list[str]
    centres: np.ndarray
    is_sound: np.ndarray
    bars: dict[str, tuple[Sequence[np.ndarray], int]]


def _problem_rows(several: Summaries, column: int) -> _Rows:
    mean, bars = _bars(several, lambda x: as_rows(x, len(several))[:, column])
    pairs = zip(several.labels, several.reasons, strict=True)
    labels = [f"{x} ({why})" if why else str(x) for x, why in pairs]
    return _Rows(labels, mean, several.is_reliable, bars)


def _coordinate_rows(summary: Summary, names: list[str], chosen: list[int]) -> _Rows:
    mean, bars = _bars(summary, lambda x: as_vector(x)[chosen])
    is_sound = np.full(len(chosen), not summary.warnings)
    return _Rows([names[i] for i in chosen], mean, is_sound, bars)


def _bars(result: Summaries | Summary, flat: Callable[[Any], np.ndarray]) -> Any:
    """The means, and the bars around them. `flat` picks the rows from a value."""
    mean, error, levels = flat(result.mean), flat(result.standard_error), result.levels
    bars: dict[str, Any] = {}
    if tails := [x for x in levels if x < 0.5 and np.isclose(levels, 1 - x).any()]:
        level = 1 - 2 * min(tails)
        ends = [*map(flat, result.credible_interval(level))]
        bars[f"{percent(level)} credible interval"] = ends, 1
    elif result.standard_deviation is not None:
        deviation = flat(result.standard_deviation)
        bars["± 2 posterior sd"] = (mean - 2 * deviation, mean + 2 * deviation), 1
    bars["± 2 Monte Carlo errors"] = (mean - 2 * error, mean + 2 * error), 3
    return mean, bars


def _parameter_rows(fit: LikelihoodFit | Transformed, chosen: list[int]) -> _Rows:
    estimates, errors, *ends, _ = (x[chosen] for x in fit._columns.values())
    notes = np.select([errors == 0, np.isnan(errors)], [" (fixed)", " (no error)"], "")
    labels = [fit.names[i] + note for i, note in zip(chosen, notes, strict=True)]
    kind = "robust " * getattr(fit, "is_robust", False)
    bars = {f"95% {kind}confidence interval": (ends, 1)}
    return _Rows(labels, estimates, ~np.isnan(errors), dict(bars))


def _places(wanted: Any, names: list[str], most: float = np.inf) -> list[int]:
    wanted = [wanted] if isinstance(wanted, str) else [*wanted]
    for name in wanted:
        if name not in names:
            raise ValueError(f"There is no coordinate {name!r}. Choose from {names}.")
    if len(wanted) > most:
        raise ValueError(f"A forest of problems shows one coordinate, not {wanted}.")
    return [*map(names.index, wanted)]


def folds(
    result: CrossValidation, other: CrossValidation | None = None, *, ax: Any = None
) -> Any:
    """Each fold's score, or its gain over another model's. The hard folds stand out.

    Args:
        result: That of `leave_one_out`.
        other: Another model's, on the same folds.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> found = uis.leave_one_out(
        ...     jax.random.key(0), lambda x: -x**2 / 2, lambda x, y: -(y - x) ** 2 / 2,
        ...     [0.0, 0.5, -0.5, 9.0], 0.0,
        ... )
        >>> axes = uis.plots.folds(found)
    """
    scores, is_hard, is_reliable = result.pointwise, result.is_hard, result.is_reliable
    if other is not None:
        places = result._pair(other)[0]
        scores = scores - other.pointwise[places]
        is_hard = is_hard | other.is_hard[places]
        is_reliable = is_reliable & other.is_reliable[places]
    ax = _axes(
        ax,
        "fold",
        "log predictive density" if other is None else "gain in log predictive density",
    )
    kinds = {
        "easy": (is_reliable & ~is_hard, "C0."),
        "hard": (is_reliable & is_hard, "C1o"),
        "not reliable": (~is_reliable, "C3x"),
    }
    # A fold with no score is marked at the bottom.
    scores = np.where(
        np.isfinite(scores),
        scores,
        np.min(scores, initial=0, where=np.isfinite(scores)),
    )
    for label, (chosen, style) in kinds.items():
        if chosen.any():
            ax.plot(np.flatnonzero(chosen), scores[chosen], style, label=label)
    if len(scores) <= _LABELLED_FOLDS:
        ax.set_xticks(np.arange(len(scores)), [*map(str, result.labels)])
    return _finish(ax, True)


def _steps(longest: float) -> np.ndarray:
    """Whole numbers from 0 to `longest`, thinned evenly on a log scale."""
    return np.unique(np.geomspace(1, longest + 1, 60).round()) - 1


def _axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(
            figsize=(5.5, 3.8), layout="constrained"
        )[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.3)
    return ax


def _finish(ax: Any, legend: Any, is_blank: bool = False) -> Any:
    if is_blank:
        ax.text(0.5, 0.5, "every pair met at once", ha="center", transform=ax.transAxes)
    if legend:
        ax.legend(fontsize="small")
    return ax
