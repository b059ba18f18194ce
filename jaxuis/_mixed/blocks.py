"""A block of one group's draws, with its score from one backward pass.

By Fisher's identity, the gradient of log Z is the posterior mean of the log density's.
So the weights are the cotangent, and the cost does not grow with the parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import Block, PyTree
from jaxuis._engine.mixtures import PART_SIZE, Mixture
from jaxuis._jax import trees
from jaxuis._jax.closures import Closure, hoist, precomputed
from jaxuis._jax.columnwise import map_columns
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.memory import call_unfused
from jaxuis._many.programs import Code
from jaxuis.proposals._adaptive.refine import width_for
from jaxuis.proposals._distributions.component import Component, squared_lengths
from jaxuis.proposals._search.problem import Form, Problem, repeat

# A draw with no density shows an edge if its mean square, in the proposal's units, is
# below this. Further out, it may only have overflowed.
_NEAR = 16


class Group(NamedTuple):
    """One group's density at some parameters."""

    code: Code
    form: Form
    item: PyTree
    params: Array

    def density(self, params: Array) -> Closure:
        x = jnp.zeros(self.form.size, self.form.dtype)
        return precomputed(
            hoist(lambda x: self.code.log_density((x, self.item, (params,))), x)
        )

    def gradients(self, points: Array, shares: Array) -> tuple[Array, Array]:
        """That of Σ share × log density in the parameters; and each point's in x."""

        def logs(params: Array, offsets: Array) -> Array:
            return call_unfused(map_columns, self.density(params), points + offsets)

        def backward() -> tuple[Array, Array]:
            score, slopes = jax.vjp(logs, self.params, jnp.zeros_like(points))[1](
                shares
            )
            return score, slopes / jnp.where(shares > 0, shares, 1)[None]

        try:
            return hoist(backward)()
        except DERIVATIVE_ERRORS:
            # A `while_loop` has a derivative only in forward mode.
            scores, slopes = jax.jacfwd(logs, (0, 1))(self.params, 0 * points[:, :1])
            return trees.matmul(shares, scores), slopes[..., 0].T


class Averages(NamedTuple):
    """Under a block's weights. z is x in the units of the first component.

    Attributes:
        first: Of z, and then of the log density's gradient in z.
        second: Of the outer product of that vector.
        has_edge: Above zero if a draw nearby had no density.
    """

    score: Array
    first: Array
    second: Array
    log_weight: Array
    has_edge: Array


def weigh(
    key: Array,
    group: Group,
    mixture: Mixture,
    num_parts: Any,
    log_z: Array,
    least_share: Any,
    wants_score: Any = True,
    is_strict: bool = True,
) -> Block:
    """`num_parts` sets from each component, evenly spread together.

    Args:
        log_z: A rough value, which is taken off the block's own.
        least_share: A draw with less of its set's weight is left out of the averages,
            since its gradient may be NaN.
        wants_score: If false, which may be traced, only log Ẑ is computed.
        is_strict: If false, a density of NaN counts as none.
    """
    form, frame = group.form, mixture.component(0)
    density = group.density(group.params)
    problem = Problem(density, hoist(lambda x: (density(x), x[:0]), frame.loc), form)

    def averages(points: Array, logs: Array) -> Averages:
        shares = weights.normalize(logs)
        shares = jnp.where(shares > least_share, shares, 0)
        is_near = squared_lengths(frame.whiten(points)) < _NEAR * form.size
        has_edge = jnp.any(is_near & (logs == -jnp.inf)).astype(form.dtype)
        points = jnp.where(
            shares[None] > 0, points, points[:, jnp.argmax(shares), None]
        )
        score, slopes = group.gradients(points, shares)
        both = jnp.vstack([frame.whiten(points), trees.matmul(frame.factor.T, slopes)])
        terms = both * shares[None]
        found = Averages(
            score,
            terms.sum(axis=1),
            trees.matmul(terms, both.T),
            jnp.sum(shares * logs, where=shares > 0),
            has_edge,
        )
        return jax.tree.map(lambda x: jnp.where(shares.sum() > 0, x, 0), found)

    shapes = len(group.params), 2 * form.size, (2 * form.size,) * 2, (), ()
    zeros = Averages(*(jnp.zeros(shape, form.dtype) for shape in shapes))

    def add(turn: Array, so_far: weights.Average) -> weights.Average:
        part, k = jnp.divmod(turn, mixture.count)
        draws = mixture.sample(key, problem, k, k[None], log_z, (part, num_parts))
        logs = draws.log_weights
        logs = logs if is_strict else jnp.where(logs < jnp.inf, logs, -jnp.inf)
        value = _if(wants_score, functools.partial(averages, draws.points, logs), zeros)
        return weights.merge(so_far, weights.average(logs, None)._replace(value=value))

    zero, count = zeros.has_edge, mixture.count * num_parts
    nothing = weights.empty_average(weights.Average(zero, zero, zeros))
    return repeat(count, add, nothing, key).block(
        (count * PART_SIZE).astype(form.dtype)
    )


def _if(is_wanted: Any, compute: Callable[[], Averages], zeros: Averages) -> Averages:
    if is_wanted is True:
        return compute()
    return jax.lax.cond(is_wanted, compute, lambda: zeros)


def follow(law: Component, found: Averages, ess: Array) -> Component:
    """The law, moved to the posterior's mean and a little beyond its spread.

    The log density's gradient has mean zero, so it serves as a control variate. That
    makes both moments exact for a normal posterior, as that of a very precise group is.
    Its score is a small difference of huge terms, which mirrored draws then cancel.

    References:
        Mira, Solgi and Imparato (2013). Zero variance Markov chain Monte Carlo for
        Bayesian estimators.
    """
    size, identity = len(law.loc), jnp.eye(len(law.loc), dtype=law.loc.dtype)
    z, slope = found.first[:size], found.first[size:]
    covariance = found.second - jnp.outer(found.first, found.first)
    of_z, cross = covariance[:size, :size], covariance[size:, :size]
    ridge = 10 * jnp.finfo(z.dtype).eps * identity
    fitted = jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(covariance[size:, size:] + ridge), True), cross
    ).T
    corrected = of_z - trees.matmul(fitted, cross) - fitted

    # Plain moments stand in at an edge, where the gradient's mean is not zero.
    step = ess / (ess + size + 2)
    plain = (1 - step) * identity + step * width_for(size) ** 2 * of_z
    changes = jnp.linalg.cholesky(jnp.stack([width_for(size) ** 2 * corrected, plain]))
    means = jnp.stack([z - trees.matmul(fitted, slope), step * z])
    is_finite = jnp.isfinite(changes).all(axis=(1, 2)) & jnp.isfinite(means).all(axis=1)
    is_smooth = is_finite[0] & (found.has_edge == 0) & (ess > size + 2)
    mean, change = trees.take((means, changes), 1 - is_smooth.astype(int))
    moved = law.loc + trees.matmul(law.factor, mean), trees.matmul(law.factor, change)
    return trees.select(is_smooth | is_finite[1], Component.of(*moved), law)
