"""The pilot of `annealed`: an adaptive SMC run that maps the way to the target.

The schedule takes equal steps in the accumulated standard deviation of the incremental
log weights (Syed, Bouchard-Côté, Chern and Doucet, arXiv:2408.12057). The sum of those
steps is the barrier Λ. With perfect moves, T stages leave log weights of variance Λ²/T.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.records import LogDensity, Proposal
from jaxuis._blocks.sampler import prepare
from jaxuis._jax import trees
from jaxuis._jax.closures import hoist
from jaxuis._jax.compiling import compile_once, compiled
from jaxuis._jax.layout import Layout
from jaxuis._jax.memory import map_in_memory
from jaxuis._kernels.annealing import narrowed
from jaxuis.diagnostics import WeightReport
from jaxuis.proposals import _em
from jaxuis.proposals._elliptical import DEFAULT_DF, Elliptical
from jaxuis.proposals._path import STAGE_COST, Mover, Path

_STAGE_SPREAD = 0.7  # the standard deviation of a stage's log weights
_LAST_SPREAD = 0.15
_MAX_STAGES = 400
_MOVES, _LAST_MOVES = 4, 24
_PARTS, _STRETCHES = 64, 8
_PROBES, _PROBE_STEPS = 256, 10
_ACCEPTANCE = 0.7
# Denser at the ends, so that the rare narrow and wide places get steps that suit them.
_QUANTILES = np.array([0.003, 0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98, 0.997])


class Map(NamedTuple):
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
class Scout:
    """Runs the pilot on flat points, and counts its evaluations."""

    key: Array
    log_density: LogDensity
    layout: Layout
    count: int
    advance: Callable[[int], Any]
    cost: float = 0

    def __post_init__(self) -> None:
        words = np.asarray(jax.random.key_data(self.next_key()))
        self.rng = np.random.default_rng(words)

    def next_key(self) -> Array:
        self.key, key = jax.random.split(self.key)
        return key

    def explore(
        self,
        base: Proposal,
        regions: Elliptical | None = None,
        max_barrier: float = math.inf,
    ) -> Map | None:
        """The map from `base`; None if the barrier is higher than allowed."""
        points, log_weights = self._start(base)
        starts = points
        factor = _em.match_moments(points, _em.even(len(points)), DEFAULT_DF).factors[0]
        log_steps = np.full(len(_QUANTILES), -math.log(points.shape[1]) / 4)
        move = self._mover(base, regions, points, factor)
        betas, spreads, kernels = [0.0], [], []
        while betas[-1] < 1:
            rise, spread = _next_rise(log_weights, 1 - betas[-1])
            betas.append(1.0 if rise == 1 - betas[-1] else betas[-1] + rise)
            spreads.append(spread)
            if sum(spreads) > max_barrier or len(spreads) > _MAX_STAGES:
                return None
            shares = np.exp(rise * (log_weights - log_weights.max()))
            shares /= shares.sum()
            factor = _em.shrunk_moments(points, shares, factor, DEFAULT_DF).factors[0]
            points = points[_systematic(self.rng, shares)]
            log_steps = self._step_sizes(move, points, betas[-1], factor, log_steps)
            kernels.append((factor, log_steps))
            for _ in range(_MOVES if betas[-1] < 1 else _LAST_MOVES):
                sizes = self._draw_sizes(log_steps)
                points, log_weights, _ = move(points, betas[-1], factor, sizes)
            self.advance(1)
        path = self._freeze(base, regions, betas, spreads, kernels)
        return Map(path, sum(spreads), starts, points)

    def _start(self, base: Proposal) -> tuple[np.ndarray, np.ndarray]:
        points, log_weights, status = trees.to_host(
            _first_draws(
                self.next_key(), self.log_density, base, self.layout, self.count
            )
        )
        self.cost += self.count
        outcomes.check_pilot(status)
        return points.astype(float), log_weights.astype(float)

    def _mover(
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
            start = narrowed(self.layout.unflatten(point), sampler.example())
            mover = Mover(sampler, self.layout, regions)
            moved, chance = mover.step(key, start, beta, factor, size)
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
        """Quantiles of the log step size that suits each of some points."""
        probes = points[self.rng.choice(len(points), _PROBES)]
        log_sizes = np.full(_PROBES, np.median(previous))
        for gain in np.geomspace(3, 0.4, _PROBE_STEPS):
            chances = move(probes, beta, factor, np.exp(log_sizes))[2]
            log_sizes += gain * (chances - _ACCEPTANCE)
        quantiles = np.quantile(log_sizes, _QUANTILES)
        # The narrowest place of all is as far again beyond those that were seen.
        quantiles[0] -= np.median(quantiles) - quantiles[1]
        return quantiles

    def _draw_sizes(self, log_steps: np.ndarray) -> np.ndarray:
        places = np.linspace(0, 1, len(log_steps))
        return np.exp(np.interp(self.rng.random(self.count), places, log_steps))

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


@compiled()
def _first_draws(
    key: Array, log_density: LogDensity, base: Proposal, layout: Layout, count: int
) -> tuple[Array, Array, Array]:
    sampler, key = prepare(key, log_density, base, None, count)
    particles, log_weights = sampler.particles(key)
    status = sampler.status_of(log_weights)
    return jax.vmap(layout.flatten)(particles), log_weights, status


def _next_rise(log_weights: np.ndarray, most: float) -> tuple[float, float]:
    """The next step in β, and the spread of the log weights that it gives.

    The spread is read from the effective sample size. A plain standard deviation would
    be ruled by a few hopeless particles, which cost only their own share.
    """
    live = log_weights[log_weights > -np.inf] - log_weights.max()

    def spread(rise: float) -> float:
        shares = np.exp(rise * live)
        return math.sqrt(max(math.log(np.mean(shares**2) / shares.mean() ** 2), 0))

    # A light-tailed start hides the target's tails until β is very near to 1.
    rise = most if spread(most) < _LAST_SPREAD else 0.75 * most
    while spread(rise) > _STAGE_SPREAD:
        rise *= 0.8
    return rise, spread(rise)


def _systematic(rng: np.random.Generator, shares: np.ndarray) -> np.ndarray:
    ends = np.cumsum(shares)
    marks = (1 - rng.random() + np.arange(len(shares))) / len(shares)
    return np.searchsorted(ends / ends[-1], marks)
