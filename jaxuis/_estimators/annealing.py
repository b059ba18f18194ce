"""Annealed importance sampling (Neal, 2001), as a block for `debias`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.distributions import as_proposal, refuse_weighted
from jaxuis._blocks.records import (
    AnyProposal,
    Block,
    BlockFunction,
    KnownBlock,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._blocks.sampler import prepare
from jaxuis._jax.batching import call_in_tiles
from jaxuis._jax.checks import check_count, check_particles
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import no_derivative
from jaxuis._jax.trees import cast_like
from jaxuis._kernels.annealing import (
    LEAPFROG_STEPS,
    anneal,
    run_algorithm,
    tempered,
    widened,
)
from jaxuis._kernels.pimh import Kernel
from jaxuis._optional import require

_MASS_DRAWS = 8192  # they give each variance to about 2%


def annealed_block(
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int = 8,
    schedule: int | Sequence[float] = 64,
    kernel: Callable[[LogDensity, Array], Any] | None = None,
    num_moves: int = 1,
    evaluations_per_move: int | None = None,
) -> BlockFunction:
    """A block that carries particles from the proposal to the target by MCMC.

    Pass the result to `debias`. Use it for a schedule or a kernel of your own, or for a
    target that differs between replicates. Otherwise `proposals.annealed` tunes itself,
    and also gives log Z and derivatives. Nothing may adapt during a run.

    Args:
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: Independent annealing runs in a block.
        schedule: The exponents β of the targets q^(1-β) π^β, rising to 1; or how
            many, for β = (t / T)².
        kernel: `kernel(log_density, beta)` returns a BlackJAX sampling algorithm
            that leaves that density invariant, such as `blackjax.mala(...)`. The
            default is BlackJAX's HMC, scaled by the proposal's covariance, with a
            random step size.
        num_moves: Kernel steps at each β.
        evaluations_per_move: What one step of `kernel` adds to the cost. By default
            1, or the leapfrog steps of the default kernel.

    Returns:
        A function from a key to log Ẑ and the weighted mean of f.

    References:
        Neal (2001). Annealed importance sampling.

    Examples:
        >>> start = uis.proposals.normal(0.0, 2.0)
        >>> block = uis.annealed_block(lambda x: -(x - 3) ** 2, start, schedule=8)
        >>> key = jax.random.key(0)
        >>> batch = uis.replicate(lambda key: uis.debias(key, block), key, 200)
        >>> round(float(batch.value.mean()))
        3
    """
    refuse_weighted(proposal, "annealed_block")
    betas = _betas(schedule)
    count = check_count("num_particles", num_particles)
    moves = check_count("num_moves", num_moves)
    move_cost = evaluations_per_move or (LEAPFROG_STEPS if kernel is None else 1)
    kernel = kernel or _default_kernel(proposal)

    @compiled(no_derivative("annealed_block, whose moves accept or reject"))
    def block(key: Array) -> Block:
        sampler, key = prepare(key, log_density, proposal, f, count)

        def beta_at(stage: Any) -> Array:
            return jnp.asarray(betas)[stage - 1]

        def move(stage: Array, key: Array, particle: PyTree) -> PyTree:
            algorithm = kernel(tempered(sampler, beta_at(stage)), beta_at(stage))
            moved = run_algorithm(algorithm, key, widened(particle), moves)
            return cast_like(moved, particle)

        end = anneal(key, sampler, len(betas), beta_at, move)
        return sampler.average(*end).block(count)

    # A stage starts the kernel, moves, and weighs.
    cost = count * (1 + (len(betas) - 1) * (2 + moves * move_cost))
    return KnownBlock(block, cost, caveats_of(proposal).status)


def _betas(schedule: int | Sequence[float]) -> np.ndarray:
    if np.ndim(schedule) == 0:
        return np.linspace(0, 1, check_count("schedule", schedule) + 1)[1:] ** 2
    betas = np.trim_zeros(np.asarray(schedule, float), "f")
    if not (len(betas) and betas[-1] == 1 and (np.diff(betas, prepend=0) > 0).all()):
        raise ValueError(
            f"schedule must rise strictly from 0 to 1, but it is {schedule}."
        )
    return betas


def _default_kernel(proposal: AnyProposal) -> Callable[[LogDensity, Array], Kernel]:
    blackjax = require("blackjax")
    sample = as_proposal(proposal).sample

    def spread() -> Array:
        draws = check_particles(sample(jax.random.key(0), _MASS_DRAWS), _MASS_DRAWS)
        if not all(
            jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(draws)
        ):
            raise TypeError(
                "The default kernel is HMC, which moves only real particles. For "
                "integer or boolean leaves, pass a kernel of your own."
            )
        flat = jax.vmap(lambda x: ravel_pytree(x)[0])(widened(draws))
        return jnp.atleast_2d(jnp.cov(flat.T))

    # Under `vmap` each replicate may have a proposal, and so draws, of its own.
    covariance = compiled(jax.lax.stop_gradient)(call_in_tiles)(spread)
    longest_step = len(covariance) ** -0.25

    def kernel(log_density: LogDensity, beta: Array) -> Kernel:
        def step(key: Array, state: Any) -> Any:
            size_key, key = jax.random.split(key)
            # Down to a tenth, for targets that are narrower than the proposal.
            size = longest_step * 0.1 ** jax.random.uniform(size_key)
            hmc = blackjax.hmc(log_density, size, covariance, LEAPFROG_STEPS)
            return hmc.step(key, state)

        return Kernel(lambda position: blackjax.hmc.init(position, log_density), step)

    return kernel
