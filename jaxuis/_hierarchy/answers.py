"""From the blocks of a run to means, quantiles, draws and warnings."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.weights import live_on_host
from jaxuis._engine import draws
from jaxuis._hierarchy.chains import padded
from jaxuis._hierarchy.far import Far
from jaxuis._hierarchy.posterior import CURE, Particles, quantiles_from
from jaxuis._hierarchy.run import Run, mean_and_error
from jaxuis._hierarchy.target import Target
from jaxuis._hierarchy.tuning import Tuned
from jaxuis._inference.far_tail import LEEWAY
from jaxuis._jax.layout import Layout
from jaxuis._many.posteriors import blank_out
from jaxuis._summaries.moments import measure
from jaxuis._summaries.posterior import QuantilesAndDraws
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis._summaries.summaries import Summaries, Table
from jaxuis._summaries.summary import Summary
from jaxuis._summaries.text import name_coordinates
from jaxuis.diagnostics import WeightReport, check_weights
from jaxuis.diagnostics._values import check_values

# A group is named if the variance of its log Ẑ, and that of the total, stay over these.
_NOISY_GROUP, _NOISY_TOTAL = 0.2, 1
_INVALID = 0.01  # of a group's points may overflow; at the mode the engine is stricter
_POOR_WEIGHTS = "The shared parameters' weights cannot be trusted: {}. " + CURE
_HEAVY_TAIL = "The draws cover a tail of {} poorly, and its mean may not exist. " + CURE
_FAR_MASS = (
    "The posterior has mass far from the draws, in {}. It may be improper, or have a "
    "second mode. " + CURE
)
_SLOW = "The draws cannot be trusted: the bound on their total variation is {:.2g}."

_states_of = jax.jit(draws.states_of)


def particles_of(run: Run) -> Particles:
    shares = np.nan_to_num(special.softmax(run.blocks.log_weights, axis=1))
    return Particles(run.blocks.values, shares, run.plain)


def draws_of(key: Array, run: Run, num_draws: int) -> tuple[Any, Any, np.ndarray]:
    """Of the parameters and of the groups, and the bound on their total variation."""
    length, each = 2 * len(run.plain.starts), run.blocks.picks[0].shape[1]
    if not num_draws:
        return run.blocks.picks[0][0], run.blocks.picks[1][0], np.array(np.nan)
    log_zs, kept = run.blocks.log_zs[:length], -(-num_draws // each)
    states = np.asarray(_states_of(key, padded(log_zs)))[length - kept : length]
    bound = draws.total_variation(log_zs, length - kept)
    params, groups = (
        x[states].swapaxes(0, 1).reshape(-1, x.shape[2])[:num_draws]
        for x in run.blocks.picks
    )
    return params, groups, np.asarray(bound, float)


def of_params(
    run: Run,
    particles: Particles,
    layout: Layout,
    levels: tuple[float, ...],
    drawn: Any,
    bound: np.ndarray,
) -> Summary:
    size = run.blocks.log_weights.shape[1]
    centre = particles.shares[0] @ particles.values[0]
    gaps = particles.values - centre
    first, second = (
        run.plain.of(np.einsum("bn,bnk->bk", particles.shares, x))
        for x in (gaps, gaps**2)
    )
    quantiles, errors = np.zeros((2, 0, len(centre)))
    if levels:
        quantiles, errors, _ = particles.quantiles(levels)
    return Summary(
        measure(run.plain.estimates(first + centre, size)),
        layout,
        (_SLOW.format(bound),) * bool(bound > draws.LARGEST_DISTANCE),
        num_particles=size,
        weights=check_weights(run.blocks.log_weights.ravel()),
        is_quasi_random=True,
        _target_variance=np.maximum(second.mean(axis=0) - first.mean(axis=0) ** 2, 0),
        _name="params",
        _posterior=QuantilesAndDraws(quantiles, errors, drawn, bound, levels),
    )


def of_evidence(run: Run, summary: Summary) -> Summary:
    values = run.tempered.totals + run.origin.log_z
    estimates = run.tempered.estimates(values, run.blocks.log_weights.shape[1])
    return dataclasses.replace(
        summary,
        _moments=measure(estimates),
        _layout=Layout.of(values, 1),
        _notes=(),
        _target_variance=None,
        _name="log Z",
        _posterior=None,
    )


def of_groups(
    target: Target,
    tuned: Tuned,
    run: Run,
    reasons: np.ndarray,
    levels: tuple[float, ...],
    drawn: np.ndarray,
    bound: np.ndarray,
) -> Summaries:
    """`reasons` are the engine's verdicts on the groups, at the mode."""
    groups, blocks, (count, width) = (
        target.compiled.shards.groups,
        run.blocks,
        target.centres.shape,
    )
    (mean, square), (error, _) = mean_and_error(run.plain.of(blocks.moments))
    # If the total is noisy in spite of the most points, name those that make it so.
    is_noisy = (tuned.variances.sum() > _NOISY_TOTAL) & (tuned.variances > _NOISY_GROUP)
    reasons = first_of(
        reasons,
        (run.plain.of(blocks.invalid).mean(axis=0) > _INVALID) * Reason.INVALID_DENSITY,
        ~np.isfinite(mean).all(axis=1) * Reason.NONFINITE_F,
        is_noisy * Reason.POOR_WEIGHTS,
    ).astype(np.uint8)
    posterior = QuantilesAndDraws.blank(count, width, levels, len(drawn))
    if levels:
        found = quantiles_from(levels, run.origin.knots, run.plain.of(blocks.chances))
        value, own = (x.reshape(-1, count, width).swapaxes(0, 1) for x in found[:2])
        posterior.quantiles[:], posterior.errors[:] = (
            value + target.centres[:, None],
            own,
        )
    posterior.draws[:] = (drawn.reshape(-1, count, width) + target.centres).swapaxes(
        0, 1
    )
    posterior.total_variation[:] = bound
    table = Table(
        mean + target.centres,
        error,
        np.sqrt(np.maximum(square - mean**2, 0)),
        reasons,
        np.full(count, len(run.plain.starts)),
        1.0 * blocks.log_weights.size * tuned.num_points(target),
    )
    layout, names = target.compiled.layout, groups.sorting.names
    return Summaries(groups.labels, table, layout, "value", (), names, posterior)


def spoilt_by(notes: tuple[str, ...], groups: Summaries) -> Summaries:
    """A fault anywhere reaches every group, through the shared parameters."""
    reasons = groups._table.reasons
    reasons[reasons == 0] = Reason.POOR_WEIGHTS * bool(notes)
    assert groups._posterior is not None
    blank_out(groups._posterior, reasons)
    return dataclasses.replace(groups, _notes=notes)


def warnings_about(
    far: Far, pilot: WeightReport, run: Run, summary: Summary, evidence: Summary
) -> list[str]:
    """About the weights of the shared parameters, and mass that they do not show."""
    logs, layout = run.blocks.log_weights.ravel(), summary._layout
    values, masses = far.missed(evidence.mean, len(logs))
    shifts = masses @ np.nan_to_num(np.abs(values - summary._moments.mean), posinf=0)
    is_moved = shifts > LEEWAY * summary._errors
    found = []
    if is_moved.any() or masses.sum() > LEEWAY * evidence.standard_error:
        worst = np.nan_to_num(shifts / summary._errors)
        found.append(
            _FAR_MASS.format(
                name_coordinates(layout, worst >= worst.max() / 3, "params")
            )
        )
    for report in (summary.weights, pilot):
        if report and report.warnings:
            return [*found, _POOR_WEIGHTS.format(report)]
    shares, live = live_on_host(logs, run.blocks.values.reshape(len(logs), -1))
    is_heavy = check_values(
        lambda: [(slice(0, len(shares)), live)], shares
    ).has_heavy_tail
    if is_heavy.any():
        found.append(_HEAVY_TAIL.format(name_coordinates(layout, is_heavy, "params")))
    return found
