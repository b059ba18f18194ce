"""A signed sample: Coupling-UIS for every test function at once.

The estimator is linear in the blocks' values. The two starting blocks keep their
own coefficients. All later blocks have coefficients ≤ 0, so one of them, drawn in
proportion to its coefficient, can stand for the rest.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.records import (
    AnyProposal,
    Block,
    Estimate,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._jax import trees
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import no_derivative
from jaxuis._jax.memory import call_unfused
from jaxuis._kernels.coefficients import at_start, at_step
from jaxuis._kernels.feeding import Limits, Run
from jaxuis._kernels.lagged import MAX_STEPS, Move, Tally, run_chains
from jaxuis._kernels.pimh import PIMHInfo


class SignedSample(NamedTuple):
    """3N particles whose weights, some negative, sum to one.

    Attributes:
        particles: The particles, on a leading axis. All lie in the support.
        weights: Their weights. NaN unless `status` is `Status.OK`.
        cost: Weight evaluations spent.
        meeting_time: Steps until the chains met.
        status: A `Status`, as an integer.
    """

    particles: PyTree
    weights: Array
    cost: Array
    meeting_time: Array
    status: Array

    def expectation(self, f: TestFunction | None = None) -> PyTree:
        """The unbiased estimate of E[f]; one for each sample, if this is a batch."""
        return _expectation(trees.as_jax(self.particles), self.weights, f)

    def estimate(self, f: TestFunction | None = None) -> Estimate:
        """`expectation(f)` as an `Estimate`, which `summarize` accepts."""
        make = outcomes.make_estimate
        for _ in self.weights.shape[1:]:
            make = jax.vmap(make)
        return make(self.expectation(f), self.cost, self.meeting_time, self.status)


@compiled()
def _expectation(particles: PyTree, signed: Array, f: TestFunction | None) -> PyTree:
    if signed.ndim > 1:
        return jax.vmap(lambda x, w: _expectation(x, w, f))(particles, signed)
    return trees.weighted_sum(
        signed, particles if f is None else jax.vmap(f)(particles)
    )


class _Kept(NamedTuple):
    blocks: tuple[PyTree, PyTree, PyTree]  # x's start, y's start, a later one
    coefficients: Array
    y_has_moved: Array


def _start(x: Block, y: Block, _: PIMHInfo) -> _Kept:
    on_x, on_y = (c.value for c in at_start(x, y))
    coefficients = jnp.stack([on_x, on_y, jnp.zeros_like(on_x)])
    return _Kept((x.value, y.value, x.value), coefficients, jnp.bool_(False))


def _update(kept: _Kept, move: Move) -> _Kept:
    on_x, on_y, on_proposed = (c.value for c in at_step(move.x, move.y, move.proposed))
    on_later_y = jnp.where(kept.y_has_moved, on_y, 0)
    changes = jnp.stack([on_x, on_y - on_later_y, on_later_y + on_proposed])
    coefficients = kept.coefficients + changes

    # Reservoir sampling, on the interval from the (negative) total up to zero.
    point = move.spare_uniform * coefficients[2]
    later = trees.select(point > changes[2], move.y.value, kept.blocks[2])
    later = trees.select(point > on_proposed, move.proposed.value, later)
    y_has_moved = kept.y_has_moved | move.info.y.is_accepted
    return _Kept((*kept.blocks[:2], later), coefficients, y_has_moved)


TALLY = Tally(_start, _update, needs_uniform=True)


def whole_block(sampler: Sampler, key: Array) -> Block:
    """A block for `TALLY`: its value is its particles and their normalised weights."""
    # Or XLA would draw the particles again for each place that keeps them.
    particles, log_weights = call_unfused(sampler.particles, key)
    log_z = weights.log_mean(log_weights)
    return Block(log_z, (particles, weights.normalize(log_weights)))


def as_sample(sampler: Sampler, run: Run) -> SignedSample:
    """The sample that a run with `TALLY` has kept."""
    particles, within = jax.tree.map(lambda *x: jnp.concatenate(x), *run.total.blocks)
    signed = within * jnp.repeat(run.total.coefficients, sampler.num_particles)
    outcome = run.estimate(signed, sampler.cost, sampler.proposal_status)
    return SignedSample(
        weights.replace_weightless(particles, jnp.log(within)), *outcome
    )


def draw_signed(sampler: Sampler, key: Array, limits: Limits) -> SignedSample:
    """`signed_sample`, for a prepared sampler."""
    draw = functools.partial(whole_block, sampler)
    return as_sample(sampler, run_chains(key, draw, TALLY, limits))


@compiled(no_derivative("signed_sample"))
def signed_sample(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    num_particles: int,
    max_steps: int = MAX_STEPS,
    max_redraws: int = MAX_REDRAWS,
) -> SignedSample:
    """Weighted particles of fixed shape, with Σ wᵢ f(xᵢ) unbiased for every f.

    The arguments and the cost are those of `coupling_uis`.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        num_particles: N, the particles in a block.
        max_steps: The largest meeting time before `Status.MAX_STEPS`.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        A `SignedSample` of 3N particles.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=3)[:2]
        >>> sample = uis.signed_sample(jax.random.key(0), *problem, num_particles=4)
        >>> sample.particles.shape, round(float(sample.weights.sum()), 4)
        ((12,), 1.0)
    """
    sampler, key = prepare(key, log_density, proposal, None, num_particles)
    return draw_signed(sampler, key, Limits(max_steps, max_redraws))
