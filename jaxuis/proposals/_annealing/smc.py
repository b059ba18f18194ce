"""The pilot of `annealed`: an SMC sampler that adapts its tempering and its moves.

The schedule that it leaves takes equal steps in the accumulated standard deviation of
the incremental log weights. The sum of those steps is the barrier Λ. With perfect
moves, T stages leave log weights of variance Λ²/T.

References:
    Del Moral, Doucet and Jasra (2006). Sequential Monte Carlo samplers.

    Syed, Bouchard-Côté, Chern and Doucet (2024). Optimised annealed sequential Monte
    Carlo samplers. arXiv:2408.12057.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.records import LogDensity, Proposal
from jaxuis._blocks.resampling import systematic
from jaxuis._blocks.sampler import draw_particles, prepare
from jaxuis._jax import trees
from jaxuis._jax.closures import hoist
from jaxuis._jax.compiling import compile_once
from jaxuis._jax.keys import host_generator
from jaxuis._jax.layout import Layout, as_rows
from jaxuis._jax.memory import map_in_memory
from jaxuis.diagnostics import WeightReport, effective_sample_size
from jaxuis.proposals._adaptive import em
from jaxuis.proposals._adaptive.pmc import tempering_exponent
from jaxuis.proposals._annealing.path import STAGE_COST, HMCMove, Path, step_size_at
from jaxuis.proposals._distributions.elliptical import DEFAULT_DF, Elliptical

# The spread of a stage is the standard deviation of its incremental log weights.
_STAGE_SPREAD = 0.7  # leaves an effective sample size of 60%
# Small, as a light-tailed start hides the tails until β is near 1. This, the last moves
# and the narrowest step each keep runs from missing a few thousandths of a funnel.
_LAST_SPREAD = 0.15
_MAX_STAGES = 400  # no affordable schedule would cross such a barrier
_MOVES, _LAST_MOVES = 4, 24  # at a stage; more at the last, whose points get a mixture
_PARTS, _STRETCHES = 64, 8  # of the frozen schedule and kernels: fixed, to compile once
# Step sizes are tuned at each of some particles. With one size for all, as dual
# averaging would give, runs miss 1% of a funnel's mass.
_PROBES, _PROBE_STEPS = 256, 10
_ACCEPTANCE = 0.7  # near the rate at which HMC is most efficient
# Denser at the ends, so that the rare narrow and wide places get steps that suit them.
_QUANTILES = np.array([0.003, 0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98, 0.997])


class PilotRun(NamedTuple):
    """A path, its barrier, and unweighted draws from its start and from its end."""

    path: Path
    barrier: float
    starts: np.ndarray
    points: np.ndarray


class Trial(NamedTuple):
    """A frozen path, and single runs along it. Only those with weight are listed."""

    path: Path
    report: WeightReport
    points: np.ndarray
    log_weights: np.ndarray
    log_z: float


@dataclasses.dataclass
class AdaptiveSMC:
    """Runs the pilot on flat points, and counts its evaluations."""

    key: Array
    log_density: LogDensity
    layout: Layout
    count: int
    advance: Callable[[int], Any]
    cost: float = 0

    def __post_init__(self) -> None:
        self.rng = host_generator(self.next_key())

    def next_key(self) -> Array:
        self.key, key = jax.random.split(self.key)
        return key

    def run(
        self,
        base: Proposal,
        regions: Elliptical | None = None,
        max_barrier: float = math.inf,
    ) -> PilotRun | None:
        """The way from `base`; None if the barrier is higher than allowed."""
        points, log_weights = self._start(base)
        starts = points
        shares = em.equal_weights(points)
        factor = em.match_moments(points, shares, DEFAULT_DF).factors[0]
        log_steps = np.full(len(_QUANTILES), -math.log(points.shape[1]) / 4)
        move = self._compile_move(base, regions, points, factor)
        betas, spreads, kernels = [0.0], [], []
        while betas[-1] < 1:
            increment, spread = _next_increment(log_weights, 1 - betas[-1])
            betas.append(1.0 if increment == 1 - betas[-1] else betas[-1] + increment)
            spreads.append(spread)
            if sum(spreads) > max_barrier or len(spreads) > _MAX_STAGES:
                return None
            shares = special.softmax(increment * log_weights)
            factor = em.shrunk_moments(points, shares, factor, DEFAULT_DF).factors[0]
            points = points[systematic(self.rng.random(), shares)]
            log_steps = self._step_sizes(move, points, betas[-1], factor, log_steps)
            kernels.append((factor, log_steps))
            for _ in range(_MOVES if betas[-1] < 1 else _LAST_MOVES):
                sizes = step_size_at(self.rng.random(self.count), log_steps, np)
                points, log_weights, _ = move(points, betas[-1], factor, sizes)
            self.advance(1)
        path = self._freeze(base, regions, betas, spreads, kernels)
        return PilotRun(path, sum(spreads), starts, points)

    def _start(self, base: Proposal) -> tuple[np.ndarray, np.ndarray]:
        drawn = draw_particles(self.next_key(), self.log_density, base, self.count)
        particles, log_weights, status = trees.to_host(drawn)
        self.cost += self.count
        outcomes.check_pilot(status)
        return as_rows(particles, self.count), log_weights.astype(float)

    def _compile_move(
        self,
        base: Proposal,
        regions: Elliptical | None,
        points: np.ndarray,
        factor: np.ndarray,
    ) -> Any:
        """One HMC step for each point: the new points, their log ω, and acceptance."""

        def one(
            key: Array, point: Array, size: Array, beta: Array, factor: Array
        ) -> Any:
            sampler, key = prepare(key, self.log_density, base, None, 1)
            start = trees.cast_like(self.layout.unflatten(point), sampler.example())
            hmc = HMCMove(sampler, self.layout, regions)
            moved, chance = hmc.step(key, start, beta, factor, size)
            assert sampler.log_prob is not None
            log_weight = weights.log_ratio(
                sampler.log_density(moved), sampler.log_prob(moved)
            )
            return self.layout.flatten(moved), log_weight, chance

        def tile(key: Array, points: Array, sizes: Array, *shared: Array) -> Any:
            items = jax.random.split(key, len(points)), points, sizes
            each = hoist(lambda item: one(*item, *shared), trees.take(items, 0))
            return map_in_memory(each, items)

        example = points[:_PROBES], np.ones(_PROBES), np.ones(()), factor
        run = compile_once(tile, self.key, *map(np.asarray, example))

        def move(points: np.ndarray, beta: float, factor: Any, sizes: Any) -> Any:
            shared = jax.device_put((np.asarray(beta), factor))
            starts = range(0, len(points), _PROBES)
            keys = list(jax.random.split(self.next_key(), len(starts)))
            parts = [
                run(key, points[i : i + _PROBES], sizes[i : i + _PROBES], *shared)
                for key, i in zip(keys, starts, strict=True)
            ]
            self.cost += len(points) * STAGE_COST
            return [np.concatenate(x, dtype=float) for x in zip(*parts, strict=True)]

        return move

    def _step_sizes(
        self,
        move: Any,
        points: np.ndarray,
        beta: float,
        factor: np.ndarray,
        previous: np.ndarray,
    ) -> np.ndarray:
        """Quantiles of the log step size that suits each probe, by Robbins-Monro."""
        probes = points[self.rng.choice(len(points), _PROBES)]
        log_sizes = np.full(_PROBES, np.median(previous))
        for gain in np.geomspace(3, 0.4, _PROBE_STEPS):
            chances = move(probes, beta, factor, np.exp(log_sizes))[2]
            log_sizes += gain * (chances - _ACCEPTANCE)
        quantiles = np.quantile(log_sizes, _QUANTILES)
        # The narrowest place of all is as far again beyond those that were seen.
        quantiles[0] -= np.median(quantiles) - quantiles[1]
        return quantiles

    def _freeze(
        self,
        base: Proposal,
        regions: Elliptical | None,
        betas: list[float],
        spreads: list[float],
        kernels: list[tuple[np.ndarray, np.ndarray]],
    ) -> Path:
        ends = np.cumsum(np.maximum(spreads, 1e-9))
        ends /= ends[-1]
        places = np.arange(1, _PARTS + 1) / _PARTS
        log_betas = np.interp(places, ends, np.log(betas[1:]))
        log_betas += np.log(np.minimum(places / ends[0], 1))
        middles = (np.arange(_STRETCHES) + 0.5) / _STRETCHES
        chosen = [kernels[i] for i in np.searchsorted(ends, middles)]
        factors, log_steps = (
            jnp.asarray(np.stack(x)) for x in zip(*chosen, strict=True)
        )
        return Path(
            base,
            regions,
            jnp.asarray(log_betas),
            factors,
            log_steps,
            jnp.int32(1),
            self.layout,
        )


def _next_increment(log_weights: np.ndarray, most: float) -> tuple[float, float]:
    """The next step in β, and the spread of the log weights that it gives.

    The spread is read from the effective sample size. A plain standard deviation would
    be ruled by a few hopeless particles, which cost only their own share.
    """
    live = log_weights[log_weights > -np.inf]

    def spread(increment: float) -> float:
        ess = effective_sample_size(increment * live)
        return math.sqrt(max(math.log(len(live) / ess), 0))

    most = most if spread(most) < _LAST_SPREAD else 0.75 * most
    min_ess = len(live) * math.exp(-(_STAGE_SPREAD**2))
    increment = tempering_exponent(live, min_ess, most, ratio=0.8)
    return increment, spread(increment)
