"""The user's target, proposal and test function, checked and traced once.

Every estimator gets its particles from a `Sampler`, and asks only that they be properly
weighted. So it makes no difference to them what kind of proposal drew them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import importance, outcomes, sobol, weights
from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.distributions import as_proposal
from jaxuis._blocks.importance import ScalarFunction
from jaxuis._blocks.records import (
    AnyProposal,
    Block,
    LogDensity,
    PyTree,
    TestFunction,
    WeightedProposal,
)
from jaxuis._blocks.weights import Average
from jaxuis._jax import checks, sizing, trees
from jaxuis._jax.closures import Closure, hoist, hoist_varying, marks, vary_like
from jaxuis._jax.compiling import compiled
from jaxuis._jax.memory import map_in_memory, weighted_total

# More independent particles than this are drawn in pieces. It is the same on every
# back end, because it decides which random numbers a key gives.
PIECE_SIZE = 4096


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """Draws weighted particles. Its leaves are all that the user's code captured.

    Attributes:
        draw: `draw(key)` gives `piece_size` particles and their log weights.
        log_density: The target, of one particle.
        log_prob: The proposal's density; None for a `WeightedProposal`.
        f: The test function; None for the particle itself.
        proposal_status: A `Status` that every estimate inherits.
        num_particles: In a block.
        piece_size: In one call of `draw`.
        cost: Evaluations of the density in a block.
    """

    draw: Closure
    log_density: Closure
    log_prob: Closure | None
    f: Closure | None
    proposal_status: Array
    num_particles: int = dataclasses.field(metadata={"static": True})
    piece_size: int = dataclasses.field(metadata={"static": True})
    cost: float = dataclasses.field(metadata={"static": True})

    def block(self, key: Array) -> Block:
        """log Ẑ and the weighted average of f, with one piece in memory at a time."""
        total = self.fold(key, lambda _, *piece: self.average(*piece), weights.merge)
        return total.block(self.num_particles)

    def particles(self, key: Array) -> tuple[PyTree, Array]:
        """All the particles of `block(key)`, and their log weights."""
        if self._num_pieces == 1:
            return self.draw(key)
        indices = jnp.arange(self._num_pieces)
        pieces = jax.lax.map(functools.partial(self._piece, key), indices)
        return trees.take(trees.merge_axes(pieces), slice(self.num_particles))

    def weighted(self, key: Array) -> tuple[PyTree, Array, Array]:
        """The same, and the `Status` of whatever rests on them."""
        particles, log_weights = self.particles(key)
        return particles, log_weights, self.status_of(log_weights)

    def status_of(self, log_weights: Array) -> Array:
        """The `Status` of anything that rests on these weights alone."""
        status = weights.block_status(weights.log_mean(log_weights))
        return outcomes.first_failure(self.proposal_status, status)

    def fold(
        self,
        key: Array,
        reduce: Callable[[Any, PyTree, Array], Average],
        merge: Callable[[Average, Average], Average],
    ) -> Average:
        """Merge `reduce(index, particles, log_weights)` over a block's pieces."""
        if self._num_pieces == 1:
            return reduce(0, *self.draw(key))

        def piece(index: Any) -> Average:
            return reduce(index, *self._piece(key, index))

        nothing = weights.empty_average(trees.zeros_of(piece, 0))
        return jax.lax.fori_loop(
            0,
            self._num_pieces,
            lambda index, total: merge(total, piece(index)),
            vary_like(nothing, (key, self)),
        )

    def average(self, particles: PyTree, log_weights: Array) -> Average:
        """The self-normalised average of f."""
        if self.f is None:
            return weights.average(log_weights, particles)
        live = weights.replace_weightless(particles, log_weights)
        total = functools.partial(weighted_total, self.f)
        return weights.average(log_weights, live, total)

    def values(self, particles: PyTree, log_weights: Array) -> PyTree:
        """f at each particle. It is never called at a zero-weight one."""
        if self.f is None:
            return particles
        return map_in_memory(self.f, weights.replace_weightless(particles, log_weights))

    def weigh(self, particles: PyTree) -> Array:
        """The log weight of any particles, for a proposal that has a density."""
        assert self.log_prob is not None
        return importance.weigh(self.log_density, self.log_prob, particles)

    def example(self) -> PyTree:
        """Zeros in the shape of one particle."""
        return _example(self.draw)

    @property
    def is_quasi_random(self) -> bool:
        """Whether the particles come from `quasi_uniforms`."""
        return sobol.MARK in marks(self.draw.program.jaxpr)

    def refuse_quasi_random(self, who: str, instead: str) -> None:
        """Raise if the particles of a block depend on each other in that way."""
        if self.is_quasi_random:
            raise TypeError(
                f"{who} needs independent particles, and these are quasi-random. Pass "
                f"a proposal with independent draws, or use {instead}."
            )

    @property
    def _num_pieces(self) -> int:
        return -(-self.num_particles // self.piece_size)

    def _piece(self, key: Array, index: Any) -> tuple[PyTree, Array]:
        particles, log_weights = self.draw(jax.random.fold_in(key, index))
        num_left = self.num_particles - index * self.piece_size
        is_wanted = jnp.arange(self.piece_size) < num_left
        return particles, jnp.where(is_wanted, log_weights, -jnp.inf)


def prepare(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None,
    num_particles: int,
    max_piece: int = PIECE_SIZE,
) -> tuple[Sampler, Array]:
    """Check the arguments that all estimators share; return a sampler and the key."""
    count = checks.check_count("num_particles", num_particles)
    target, caveats = ScalarFunction("log_density", log_density), caveats_of(proposal)
    if isinstance(proposal, WeightedProposal):
        # Its particles may interact, so a block cannot be cut into pieces.
        weighted, log_prob, piece_size = proposal, None, count
    else:
        plain = as_proposal(proposal)
        log_prob = ScalarFunction("proposal.log_prob", plain.log_prob)
        target = caveats.restrict(target, log_prob)
        weighted = importance.as_weighted(plain.sample, log_prob)
        piece_size = sizing.even_share(count, max_piece)

    def draw_piece(key: Array) -> tuple[PyTree, Array]:
        return _check_draw(weighted.draw(key, target, piece_size), piece_size)

    def trace(key: Array) -> Sampler:
        draw = hoist(draw_piece, key)
        particle = vary_like(_example(draw), key)
        return Sampler(
            draw,
            target.traced(particle),
            None if log_prob is None else log_prob.traced(particle),
            None if f is None else hoist(f, particle),
            jnp.int32(caveats.status),
            count,
            piece_size,
            count * weighted.cost,
        )

    return hoist_varying(trace, checks.check_key(key))


@compiled()
def draw_particles(
    key: Array, log_density: LogDensity, proposal: AnyProposal, count: int
) -> tuple[PyTree, Array, Array]:
    """`Sampler.weighted`, with no need to prepare one."""
    sampler, key = prepare(key, log_density, proposal, None, count)
    return sampler.weighted(key)


def block_cost(proposal: AnyProposal, num_particles: int) -> float:
    """`Sampler.cost`, with no need for a key."""
    count = checks.check_count("num_particles", num_particles)
    return count * (proposal.cost if isinstance(proposal, WeightedProposal) else 1)


def _example(draw: Closure) -> PyTree:
    return jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), draw.output_types()[0]
    )


def _check_draw(output: Any, count: int) -> tuple[PyTree, Array]:
    call = f"proposal.draw(key, log_density, {count})"
    if not isinstance(output, (tuple, list)) or len(output) != 2:
        raise TypeError(
            f"{call} must return a pair (particles, log_weights), but it returned "
            f"{jax.tree.structure(output)}."
        )
    particles, log_weights = output
    shape = getattr(log_weights, "shape", type(log_weights).__name__)
    if shape != (count,):
        raise ValueError(
            f"{call} must return log weights of shape ({count},), one for each "
            f"particle, but it returned {shape}. After resampling, give each log Ẑ."
        )
    if jnp.iscomplexobj(log_weights):
        raise TypeError(f"{call} must return real log weights, but they are complex.")
    log_weights = trees.as_floats(log_weights, jnp.float32)
    return checks.check_particles(particles, count, call), log_weights
