"""One group of a `Marginal`: its proposal, and its unbiased log Z."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import PyTree
from jaxuis._engine.fixed_budget import as_proposal, prepare
from jaxuis._engine.mixtures import SET_SIZE, Mixture
from jaxuis._engine.plan import are_hopeless
from jaxuis._engine.run import FAILURES, LIMITS
from jaxuis._estimators.log_normalizer import log_normalizer
from jaxuis._jax import integers, trees
from jaxuis._jax.closures import hoist, hoist_varying, inputs_read
from jaxuis._jax.layout import Layout
from jaxuis._jax.loop import while_loop
from jaxuis._many.groups import is_unread, with_every_column
from jaxuis._many.model import OfGroup
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis.proposals._distributions.component import Component, unit_components
from jaxuis.proposals._distributions.quasi import quasi_random
from jaxuis.proposals._search.problem import Form, Problem

# A proposal is stale once its effective sample size falls to this share of its first.
_STALE = 0.5


class Kept(NamedTuple):
    """A group's proposal, and what was found when it was adapted.

    Attributes:
        ess: The effective sample size of some fixed draws; infinite if it never was.
    """

    components: Component
    ess: Array
    reason: Array

    @classmethod
    def blank(cls, start: np.ndarray, count: int, num_groups: int) -> "Kept":
        """So narrow that a look at it meets no wild point."""
        shape, dtype = (num_groups, count), start.dtype
        components = unit_components(start, shape, float(np.finfo(dtype).eps))
        ess = jnp.full(num_groups, jnp.inf, dtype)
        return cls(components, ess, jnp.zeros(num_groups, jnp.int32))


@dataclasses.dataclass(frozen=True)
class GroupModel:
    """The user's code. An `item` is a group's padded rows, and their count."""

    log_density: OfGroup
    layout: Layout
    fence: bool | None

    def density(self, x: Array, item: PyTree, params: PyTree) -> Array:
        rows, count = item
        is_real = jnp.arange(trees.length(rows)) < count
        found = self.log_density(
            self.layout.unflatten(x), with_every_column(rows), is_real, params
        )
        return found.astype(x.dtype)

    def refuse_faulty_columns(self, x: Array, item: PyTree, params: PyTree) -> None:
        """Raise, at trace time, if the model reads a column that it must not."""
        columns = jax.tree.leaves(item[0], is_unread)
        if any(is_unread(column) and column.fault for column in columns):
            every = with_every_column(item[0])
            traced = hoist(lambda rows: self.density(x, (rows, item[1]), params), every)
            for place in sorted(inputs_read(traced.program.jaxpr)):
                if is_unread(columns[place]):
                    raise ValueError(columns[place].fault)

    def adapt(
        self, key: Array, start: Array, item: PyTree, params: PyTree, count: int
    ) -> Kept:
        """The engine's search, adaptation and checks, with `count` components."""
        problem, (key, start) = self._problem((key, start), item, params)
        return _adapt(key, problem, start, count)

    def estimate(
        self,
        key: Array,
        start: Array,
        item: PyTree,
        params: PyTree,
        kept: Kept,
        num_particles: int,
        num_replicates: int,
    ) -> tuple[Array, Array, Array]:
        """Log Z, its variance and a reason. Only the first has a derivative."""
        problem, (key, start, kept) = self._problem((key, start, kept), item, params)
        keys = jax.random.split(key, 1 + num_replicates)
        count = len(kept.components.loc)

        # A loop of one turn or none, so that only the stale groups of a batch search.
        is_stale = ~(_ess(problem, kept.components) > _STALE * kept.ess)
        _, kept = while_loop(
            lambda state: state[0],
            lambda _: (jnp.bool_(False), _adapt(keys[0], problem, start, count)),
            (is_stale, kept),
        )
        proposal = as_proposal(kept.components, Layout.of(start), problem.form.df)

        def replicate(key: Array) -> Any:
            return log_normalizer(
                key,
                lambda x: self.density(x, item, params),
                quasi_random(proposal),
                num_particles=num_particles,
                max_steps=LIMITS.max_steps,
                max_redraws=LIMITS.max_redraws,
            )

        found = jax.vmap(replicate)(keys[1:])
        first = trees.take(kept.components, 0)
        wrong = self._wrong_integers(first.loc + first.factor[:, 0], item, params)
        failures = (jnp.any(found.status == x) * why for x, why in FAILURES.items())
        # A product, so that the derivative of a NaN is NaN too.
        value = found.value.mean() * jnp.where(
            are_hopeless(kept.reason) | (wrong != 0), jnp.nan, 1
        )
        variance = jax.lax.stop_gradient(found.value).var(ddof=1) / num_replicates
        return value, variance, first_of(wrong, kept.reason, *failures)

    def _problem(
        self, given: tuple[Any, ...], item: PyTree, params: PyTree
    ) -> tuple[Problem, Any]:
        """It is a constant to a derivative. `given` has a key, and then a position."""

        def trace(given: tuple[Any, ...]) -> Problem:
            density = hoist(lambda x: self.density(x, item, params), given[1])
            evaluate = hoist(lambda x: (density(x), x[:0]), given[1])
            return Problem(
                density, evaluate, Form.of(evaluate, len(given[1]), True, self.fence)
            )

        return jax.lax.stop_gradient(hoist_varying(trace, given))

    def _wrong_integers(self, x: Array, item: PyTree, params: PyTree) -> Array:
        traced = hoist(lambda x, item: self.density(x, item, params), x, item)
        consts = [
            jax.lax.stop_gradient(c) if trees.is_traced(c) else c for c in traced.consts
        ]
        found = integers.faults_at(
            dataclasses.replace(traced, consts=consts), x, jax.lax.stop_gradient(item)
        )
        no = jnp.bool_(False)
        return first_of(
            found.get(False, no) * Reason.ROUNDING,
            found.get(True, no) * Reason.BAD_INDEX,
        )


def _adapt(key: Array, problem: Problem, start: Array, count: int) -> Kept:
    ready = prepare(key, problem, start, None, np.zeros(1, bool), 1, count)
    is_rounded = ready.rounding.is_swamped[0] & (ready.plan.num_replicates > 0)
    reason = first_of(is_rounded * Reason.ROUNDING, ready.plan.reason)
    components = ready.adapted.components
    # A hopeless group is tried again at every call, since the parameters may cure it.
    ess = jnp.where(are_hopeless(reason), jnp.inf, _ess(problem, components))
    return Kept(components, ess, reason)


def _ess(problem: Problem, components: Component) -> Array:
    """Of the same draws at every call, so that it changes only with the parameters."""
    count, zero = len(components.loc), jnp.zeros((), problem.form.dtype)
    mixture = Mixture.of(components, count, problem.form.df)

    def of_component(k: Array) -> Array:
        return mixture.sample(jax.random.key(0), problem, k, k[None], zero).log_weights

    shares = weights.normalize(jax.lax.map(of_component, jnp.arange(count)).ravel())
    return shares.sum() / jnp.maximum(jnp.sum(shares**2), 1 / (count * SET_SIZE))
