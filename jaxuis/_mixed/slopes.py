"""How a posterior mean moves with the parameters, as draws of its proposal show it.

The weights' part is a derivative. That of f is a central difference, so f may jump.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import PyTree
from jaxuis._engine.adapt import Adapted
from jaxuis._engine.mixtures import Draws, Mixture
from jaxuis._jax import trees
from jaxuis._jax.closures import hoist
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.keys import subkey
from jaxuis._jax.memory import map_in_memory
from jaxuis._many.programs import Code, Tile
from jaxuis.proposals._search.problem import Form

_WIDTH = 0.3  # of a difference, in standard errors
_PARTS = 64  # 4,096 draws, with which even a steep f has errors good to a few percent
_EDGE = 0.005  # if more of the draws have no density, it has an edge


def slopes(
    code: Code, form: Form, tile: Tile, adapted: Adapted, count: Array, basis: Array
) -> Array:
    """For each problem, along each column. The parameters are the first of `shared`."""

    def draws_of(number: Array, item: PyTree, adapted: Adapted) -> Draws:
        """One large quasi-random set from each component."""
        key, problem = subkey(tile.key, number), code.problem(form, item, tile.shared)
        mixture = Mixture.of(adapted.components, count, form.df)

        def part(i: Array, k: Array) -> Draws:
            place = i, _PARTS // count
            return mixture.sample(key, problem, k, k[None], adapted.origin.log_z, place)

        parts = jax.vmap(part, out_axes=-2)(*jnp.divmod(jnp.arange(_PARTS), count))
        return jax.tree.map(lambda x: jax.lax.collapse(x, x.ndim - 2), parts)

    def by(jacobian: Any) -> Array:
        def one(given: tuple[Array, PyTree, Adapted]) -> Array:
            draws = draws_of(*given)
            return _slopes(code, given[1], tile.shared, draws, basis, jacobian)

        return jax.lax.map(one, (tile.numbers, tile.items, adapted))

    try:
        return hoist(lambda: by(jax.jacrev))()
    except DERIVATIVE_ERRORS:  # a `while_loop` has a derivative only in forward mode
        return by(jax.jacfwd)


def _slopes(
    code: Code, item: PyTree, shared: PyTree, draws: Draws, basis: Array, jacobian: Any
) -> Array:
    params, *others = shared
    shares = weights.normalize(draws.log_weights)
    # A gradient may be NaN where there is next to no weight.
    is_live = shares > jnp.finfo(shares.dtype).eps
    points, values = (
        jnp.where(is_live[None], x, x[:, jnp.argmax(shares), None]).T
        for x in (draws.points, draws.values)
    )

    def at_each(function: Any, params: Array, points: Array) -> Array:
        one = hoist(lambda x: function((x, item, (params, *others))), points[0])
        return map_in_memory(one, points)

    def gradient(given: Any) -> Array:
        return jacobian(lambda x: code.log_density((x, *given[1:])))(given[0])

    both = jnp.hstack([at_each(gradient, params, points), values])
    terms = shares[:, None] * (both - trees.matmul(shares, both)[None])
    size = points.shape[1]
    # The covariances of the gradient in x, and of f, with the score and that gradient.
    with_score = jacobian(
        lambda x: trees.matmul(at_each(code.log_density, x, points), terms)
    )(params)
    with_score = trees.matmul(with_score, basis)
    with_gradient = trees.matmul(terms.T, both[:, :size])

    # The draws move with the posterior. In a precise group, fixed ones would leave the
    # slope as a small difference of huge terms. They cannot move across an edge.
    moves = -jnp.linalg.solve(with_gradient[:size], with_score[:size])
    has_edge = jnp.mean(draws.log_densities == -jnp.inf) > _EDGE
    moves = jnp.where(has_edge | ~jnp.isfinite(moves).all(), 0, moves)
    of_weights = with_score[size:] + trees.matmul(with_gradient[size:], moves)

    def mean_after(step: tuple[Array, Array]) -> Array:
        moved = params + _WIDTH * step[0], points + _WIDTH * step[1][None]
        changes = at_each(lambda given: code.evaluate(given)[1], *moved) - values
        return trees.matmul(shares, changes)

    steps = [jnp.vstack([x.T, -x.T]) for x in (basis, moves)]
    ahead, behind = jnp.split(jax.lax.map(mean_after, tuple(steps)), 2)
    return of_weights + (ahead - behind).T / (2 * _WIDTH)
