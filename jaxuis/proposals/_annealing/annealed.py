"""`annealed`: tune an annealing sampler on a pilot, then freeze it."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxuis._blocks.caveats import Caveats, caveats_of
from jaxuis._blocks.distributions import as_component, refuse_weighted
from jaxuis._blocks.records import AnyProposal, LogDensity, WeightedProposal
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._blocks.weights import log_mean_on_host
from jaxuis._jax import checks, trees
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.layout import flatten_position
from jaxuis._jax.memory import HostMap
from jaxuis._optional import require
from jaxuis._runs.progress import progress_bar
from jaxuis._runs.replicate import replicate
from jaxuis.diagnostics import WeightReport, check_weights
from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._adaptive.from_draws import fit_to_draws
from jaxuis.proposals._adaptive.verdict import FROM_FIT
from jaxuis.proposals._annealing.missed_modes import Missed, missed_modes
from jaxuis.proposals._annealing.path import STAGE_COST, Path
from jaxuis.proposals._annealing.smc import AdaptiveSMC, PilotRun, Trial
from jaxuis.proposals._distributions.elliptical import Elliptical, default_df

_PILOT_PARTICLES = 4096  # enough to shape a mass matrix in a hundred dimensions
_TRIAL_RUNS = 1024  # they measure the effective sample size to a few percent
_GOOD_ESS = 0.7  # as a share of the runs; more stages would cost more than they save
# A target that needs a mixture has corners that a trial seldom sees.
_MIN_STAGES, _MIN_STAGES_IF_CURVED = 4, 64
# Starting again from a mixture that is fitted to the pilot's last particles.
_MAX_REFITS, _MAX_COMPONENTS = 5, 16  # these only bound the time
_CLEARLY_CURVED = 0.2  # a gain in mean log density that pays for a mixture's moves
_WORTH_CHANGING = 0.8  # of the barrier: it saves a third of the stages


class AnnealedInfo(NamedTuple):
    """How good a tuned annealing sampler is, and what it took.

    Attributes:
        weights: A `diagnostics.WeightReport` on a trial of single runs.
        num_stages: Values of β on the way.
        barrier: The standard deviations of all the stages' log weights, summed.
        is_refitted: Whether runs start from a mixture fitted to the pilot's last
            particles, and not from the given proposal.
        cost: Evaluations of the density that the tuning took.
    """

    weights: WeightReport
    num_stages: int
    barrier: float
    is_refitted: bool
    cost: float


def annealed(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    max_stages: int = 1024,
    refit: bool = True,
    search_modes: bool = True,
    progress: bool | None = None,
) -> WeightedProposal:
    """A sampler that carries each particle from `proposal` to the target by HMC.

    This is annealed importance sampling. It reaches targets on which plain weights
    collapse. An SMC pilot chooses the schedule, the mass matrices and the step sizes.
    Stages are then added until the weights are even. The result is frozen, so estimates
    are unbiased whatever happened here, also for another density. Its `info` is an
    `AnnealedInfo`. Call it outside `jit`. It needs BlackJAX.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target, of real particles, with a gradient.
        proposal: Where the pilot starts: a prior, say, or the result of `laplace`. It
            must cover every mode.
        max_stages: The most stages. Each costs a particle six evaluations.
        refit: Whether runs may start from a Student-t mixture fitted to the pilot's
            last particles, if that makes the way much shorter, or reaches a mode that
            they would miss.
        search_modes: Whether to search for modes as `fit` does, and check that runs
            reach them. It is off if the density has a `while_loop` or a callback.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        A frozen `WeightedProposal`, with an `AnnealedInfo` as `info`.

    References:
        Neal (2001). Annealed importance sampling.

    Examples:
        >>> far_off = uis.proposals.normal(-5.0)
        >>> sampler = uis.proposals.annealed(
        ...     jax.random.key(0), lambda x: -x**2 / 2, far_off, refit=False
        ... )
        >>> sampler.info.weights.ess_fraction > 0.7  # pass it to estimate or evidence
        True
    """
    require("blackjax")
    refuse_weighted(proposal, "proposals.annealed")
    max_stages = checks.check_count("max_stages", max_stages)
    base = as_component(proposal)
    sampler, key = prepare(key, log_density, base, None, 1)
    _check_movable(sampler, key)
    layout, caveats = flatten_position(sampler.example())[1], caveats_of(base)

    with progress_bar(None, progress, "stages") as advance:
        smc = AdaptiveSMC(key, log_density, layout, _PILOT_PARTICLES, advance)
        found = smc.run(base)
        if found is None:
            raise ValueError(
                "The pilot of proposals.annealed did not reach the target. Check that "
                "the target is proper, and start nearer: from proposals.laplace, say."
            )
        notes, starts = _nan_warning(smc, sampler, found), found.starts
        found = _shortened(smc, sampler, found) if refit else found
        trial = _add_stages(smc, found, max_stages)
        if search_modes and (missed := missed_modes(smc, sampler, starts, trial)):
            if refit and (wider := _widened(smc, sampler, found, missed)):
                found, trial = wider, _add_stages(smc, wider, max_stages)
            else:
                notes.append(_mode_warning(smc, missed))

    path, report = trial.path, trial.report
    num_stages = int(path.num_stages)
    if report.warnings or report.ess_fraction < _GOOD_ESS / 4:
        notes.append(
            f"After {num_stages} stages the annealed weights are still uneven "
            f"({report}), so the intervals cannot be trusted. Raise max_stages, start "
            "from proposals.fit, or reparametrise the model."
        )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    # What was wrong with the plain weights is what annealing is for.
    inherited = [text for text in caveats.warnings if not text.startswith(FROM_FIT)]
    return WeightedProposal(
        Partial(Path.draw, path),
        1 + STAGE_COST * (num_stages - 1),
        info=AnnealedInfo(
            report, num_stages, found.barrier, found.path.base is not base, smc.cost
        ),
        _caveats=Caveats(warnings=(*inherited, *notes)),
    )


def _check_movable(sampler: Sampler, key: Array) -> None:
    if trees.is_traced((sampler, key)) or trees.is_staging():
        raise TypeError(
            "proposals.annealed cannot run under jit, vmap or grad. Tune it outside, "
            "and use the result inside."
        )
    example = sampler.example()
    if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(example)):
        raise TypeError(
            "proposals.annealed moves particles by HMC, so they must be real. For "
            "integer or boolean leaves, use annealed_block with a kernel of your "
            "own."
        )
    try:
        jax.eval_shape(jax.grad(lambda x: sampler.log_density(x)), example)
    except DERIVATIVE_ERRORS as error:
        raise TypeError(
            "proposals.annealed needs jax.grad of log_density. Use proposals.fit, or "
            f"annealed_block with a kernel that needs none. JAX said: {error}"
        ) from None


def _nan_warning(smc: AdaptiveSMC, sampler: Sampler, found: PilotRun) -> list[str]:
    """HMC turns back at NaN, which would leave that region out in silence."""
    size = math.exp(found.path.log_steps[-1].min())
    noise = smc.rng.standard_normal(found.points.shape)
    nearby = found.points + size * noise @ np.asarray(found.path.factors[-1]).T
    share = np.mean(~(_values_at(smc, sampler, sampler.log_density, nearby) < np.inf))
    if not share:
        return []
    return [
        f"log_density is NaN or +inf a short step from {share:.1%} of the target's "
        "draws, and annealing leaves that region out. Make it finite there, or -inf if "
        "that is outside its support."
    ]


def _shortened(smc: AdaptiveSMC, sampler: Sampler, first: PilotRun) -> PilotRun:
    """The way from a mixture fitted at the end of the first, if it is much shorter."""
    if caveats_of(first.path.base).is_restricted:
        return first
    found = first
    # Each pilot reaches a little further into curved tails than the last. After only
    # one, runs miss 4% of a funnel's mass.
    for _ in range(_MAX_REFITS):
        gain = _CLEARLY_CURVED if found is first else 0
        shorter = _run_from(
            smc, sampler, _fitted(found, gain), _WORTH_CHANGING * first.barrier
        )
        found = shorter or found
        if not (shorter and shorter.path.regions):
            break
    return found


def _widened(
    smc: AdaptiveSMC, sampler: Sampler, found: PilotRun, missed: Missed
) -> PilotRun | None:
    """The way from a mixture with a component at every mode; None if that is unsafe."""
    if caveats_of(found.path.base).is_restricted:
        return None
    # No move crosses between modes, so a start with the wrong shares leaves the weights
    # uneven for good. The first pilot finds the shares, and the second uses them.
    for share in (0.5, 0.1):
        parts = [(1 - share, _fitted(found, _CLEARLY_CURVED)), (share, missed.cover)]
        if (wider := _run_from(smc, sampler, mixtures.blend(parts))) is None:
            return None
        found = wider
    return found


def _mode_warning(smc: AdaptiveSMC, missed: Missed) -> str:
    place = jax.tree.map(np.asarray, smc.layout.unflatten(missed.position))
    with np.printoptions(precision=3, threshold=8):
        return (
            f"No annealing run reached the mode at {place}. About {missed.share:.2%} "
            "of the mass seems to be left out, so the intervals cannot be trusted. "
            "Start from proposals.fit, or from a mixture with a component there."
        )


def _fitted(found: PilotRun, gain: float) -> Elliptical:
    df = default_df(found.points.shape[1])
    return fit_to_draws(found.points, df, _MAX_COMPONENTS, gain).core


def _run_from(
    smc: AdaptiveSMC, sampler: Sampler, start: Elliptical, max_barrier: float = math.inf
) -> PilotRun | None:
    if not _is_safe(smc, sampler, start):
        return None
    dtype = smc.layout.flatten(sampler.example()).dtype
    law = mixtures.to_device(start, smc.layout, dtype)
    regions = law if law.num_components > 1 else None
    return smc.run(law.proposal(), regions, max_barrier)


def _is_safe(smc: AdaptiveSMC, sampler: Sampler, start: Elliptical) -> bool:
    """The density may rely on the given proposal to stay away from some region."""
    wide = mixtures.sample(start.scaled(3), smc.rng, 4 * smc.count)
    return bool(
        np.all(_values_at(smc, sampler, sampler.log_prob, wide) > -np.inf)
        and np.all(_values_at(smc, sampler, sampler.log_density, wide) < np.inf)
    )


def _values_at(
    smc: AdaptiveSMC, sampler: Sampler, function: Any, points: np.ndarray
) -> np.ndarray:
    example = sampler.example()
    smc.cost += len(points) * (function is sampler.log_density)
    return HostMap(function, example)(
        trees.cast_like(smc.layout.unflatten(points), example)
    )


def _add_stages(smc: AdaptiveSMC, found: PilotRun, max_stages: int) -> Trial:
    """Try ever longer schedules, until the weights of single runs are even."""

    def one_run(key: Array, path: Path) -> tuple[Array, Array]:
        particle, log_weight = trees.take(path.draw(key, smc.log_density, 1), 0)
        return smc.layout.flatten(particle), log_weight

    count = math.ceil(found.barrier**2 / -math.log(_GOOD_ESS))
    least = _MIN_STAGES if found.path.regions is None else _MIN_STAGES_IF_CURVED
    count = min(max(count, least), max_stages)
    while True:
        path = dataclasses.replace(found.path, num_stages=jnp.int32(count))
        points, log_weights = replicate(
            one_run, smc.next_key(), _TRIAL_RUNS, args=(path,), progress=False
        )
        report = check_weights(log_weights)
        smc.cost += _TRIAL_RUNS * STAGE_COST * count
        smc.advance(count)
        points, log_weights = (np.asarray(x, float) for x in (points, log_weights))
        share = report.ess / max(_num_in_support(log_weights), 1)
        if (share >= _GOOD_ESS and not report.warnings) or count == max_stages:
            log_z = log_mean_on_host(log_weights)
            is_live = log_weights > -np.inf
            return Trial(path, report, points[is_live], log_weights[is_live], log_z)
        # That share is about exp(-variance), and the variance falls as 1 / stages.
        growth = 1.3 * math.log(max(share, 1e-3)) / math.log(_GOOD_ESS)
        count = min(math.ceil(count * max(growth, 2)), max_stages)


def _num_in_support(log_weights: np.ndarray) -> int:
    """No number of stages helps the other runs, as it does those of tiny weight.

    A density may mark the outside with a number such as -1e10, so look for underflow.
    """
    live = log_weights[log_weights > -np.inf]
    return int(np.sum(np.exp(live - live.max(initial=-np.inf)) > 0))
