"""A frozen annealing sampler: its schedule, and its moves along the way."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import LogDensity, Proposal, PyTree
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._jax import trees
from jaxuis._jax.guards import no_derivative
from jaxuis._jax.layout import Layout
from jaxuis._kernels import annealing
from jaxuis._optional import require
from jaxuis.proposals._distributions.elliptical import AnyArray, Elliptical

# A stage starts the kernel, takes its leapfrog steps, and weighs.
STAGE_COST = annealing.LEAPFROG_STEPS + 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """The way from a proposal to the target, cut into equally hard parts.

    Attributes:
        base: Where the particles start.
        regions: A mixture whose components give the mass matrices, in place of
            `factors`; None if one shape suits the whole target.
        log_betas: log β at equal steps, the first of which is after one part.
        factors: For each stretch of the way, a square root of the covariance there.
        log_steps: For each stretch, quantiles of the log step size.
        num_stages: An array, so that trying another number compiles nothing.
    """

    base: Proposal
    regions: Elliptical | None
    log_betas: Array
    factors: Array
    log_steps: Array
    num_stages: Array
    layout: Layout

    def draw(self, key: Array, log_density: LogDensity, n: int) -> tuple[PyTree, Array]:
        sampler, key = prepare(key, log_density, self.base, None, n)
        sampler = no_derivative("the draws of proposals.annealed")(sampler)

        def move(stage: Array, key: Array, particle: PyTree) -> PyTree:
            stretch = stage * len(self.factors) // self.num_stages
            size_key, key = jax.random.split(key)
            size = step_size_at(jax.random.uniform(size_key), self.log_steps[stretch])
            beta, factor = self.beta_at(stage), self.factors[stretch]
            hmc = HMCMove(sampler, self.layout, self.regions)
            return hmc.step(key, particle, beta, factor, size)[0]

        return annealing.anneal(key, sampler, self.num_stages, self.beta_at, move)

    def beta_at(self, stage: Any) -> Array:
        """β rises by a constant factor within a part, but linearly in the first."""
        count = len(self.log_betas)
        place = count * stage / self.num_stages
        log_beta = jnp.interp(place, 1.0 + jnp.arange(count), self.log_betas)
        beta = jnp.exp(log_beta) * jnp.minimum(place, 1)
        return jnp.where(stage >= self.num_stages, 1, beta)


def step_size_at(uniform: AnyArray, log_quantiles: AnyArray, xp: Any = jnp) -> Any:
    """At random, since a size that depended on the position would bias the move."""
    places = xp.linspace(0, 1, len(log_quantiles))
    return xp.exp(xp.interp(uniform, places, log_quantiles))


class HMCMove(NamedTuple):
    """BlackJAX's HMC, in whitened coordinates.

    Those do the work of a dense mass matrix, with nothing to factorise.
    """

    sampler: Sampler
    layout: Layout
    regions: Elliptical | None

    def step(
        self, key: Array, particle: PyTree, beta: Array, factor: Array, size: Array
    ) -> tuple[PyTree, Array]:
        """The particle after one step, and the chance that it had to move."""
        log_density = annealing.tempered(self.sampler, beta)
        if self.regions is not None:
            region_key, key = jax.random.split(key)
            log_density, factor = self._in_a_region(region_key, particle, log_density)
        origin = self.layout.flatten(annealing.widened(particle))

        def place(offset: Array) -> PyTree:
            step = trees.matmul(factor, offset)
            return trees.cast_like(self.layout.unflatten(origin + step), particle)

        hmc = require("blackjax").hmc(
            lambda offset: log_density(place(offset)),
            annealing.widened(size),
            jnp.ones(len(origin)),
            annealing.LEAPFROG_STEPS,
        )
        state, info = hmc.step(key, hmc.init(jnp.zeros_like(origin)))
        return place(state.position), info.acceptance_rate

    def _in_a_region(
        self, key: Array, particle: PyTree, log_density: LogDensity
    ) -> tuple[LogDensity, Array]:
        """Draw a component given the particle; return the law given that component.

        This is Gibbs sampling on pairs, so the mass matrix may depend on the place.
        """
        regions = self.regions
        assert regions is not None
        region = jax.random.categorical(key, regions.log_joint(particle))
        is_chosen = jnp.arange(regions.num_components) == region

        def given_region(x: PyTree) -> Array:
            terms = regions.log_joint(x)
            own = jnp.sum(jnp.where(is_chosen, terms, 0))
            return log_density(x) + own - jax.nn.logsumexp(terms)

        return given_region, regions.factors[region]
