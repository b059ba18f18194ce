"""The one large program: each group's Ẑ, at a batch of values of the parameters.

It takes one group at a time, with the batch on the last axis. So each group can have
its own number of points, and of Newton's steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._engine.mixtures import Mixture, draw_sets
from jaxuis._hierarchy.frames import Frames, find_frames
from jaxuis._jax import trees
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.columnwise import map_columns
from jaxuis._jax.keys import step_randomness, subkey
from jaxuis._jax.memory import call_unfused
from jaxuis._many.programs import Tile
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search.problem import Form

BATCH = 1024  # values of the parameters
PART_SIZE = 8  # a group's points come in parts of this size
# So many values share their random numbers, which would else take most of the time.
_FAMILY = 8
# Widths of a proposal, in last digits: below the first it has no meaning.
_LEAST_DIGITS, _FEW_DIGITS = 4, 32


class Effort(NamedTuple):
    """How each group is integrated.

    Attributes:
        num_steps: Of Newton's method.
        num_parts: Of the points from each component.
        trend: The slopes in the parameters of the centre from which the steps start.
    """

    num_steps: Any
    num_parts: Any
    trend: Any


class Call(NamedTuple):
    """Some groups, on the first axis of arrays that have room for more.

    Attributes:
        tile: What its groups share is the parameters at which `components` were fitted.
        centres: Rough values of what is reported of each group.
    """

    tile: Tile
    components: Component
    num_components: Any
    effort: Effort
    centres: Any
    num_groups: Any


class Integrals(NamedTuple):
    """One plain block of each group, with the values of the parameters last.

    Attributes:
        first: The average of what is reported, less its centre; then of its square.
        pick: Its value at one point, which is chosen by weight.
        invalid: The share of the points whose density was NaN or +inf.
        is_coarse: 1 if the proposal is only a few of the floats' last digits wide.
        trend: The slopes that fit the frames' centres in this batch.
    """

    log_z: Any
    first: Any
    second: Any
    pick: Any
    invalid: Any
    is_coarse: Any
    trend: Any

    @classmethod
    def zeros(cls, centres: Any, trend: Any) -> "Integrals":
        """For the groups that these arrays are of, in their own library."""
        xp, (*lead, width) = centres.__array_namespace__(), centres.shape
        shapes = (), *[(width,)] * 3, (), ()
        parts = [xp.zeros((*lead, *x, BATCH), centres.dtype) for x in shapes]
        return cls._make([*parts, xp.zeros_like(trend)])


def integrals(
    code: tuple[Closure, Closure],
    form: Form,
    call: Call,
    params: Array,
    regression: Array,
) -> Integrals:
    """`code` is the log density, and that with the values to report.

    `regression` turns a value at each of the `params` into slopes, by least squares.
    """

    def add(place: Array, found: Integrals) -> Integrals:
        new = _of_group(code, form, call, place, params)
        new = new._replace(trend=trees.matmul(new.trend, regression))
        return jax.tree.map(lambda x, y: x.at[place].set(y), found, new)

    zeros = Integrals.zeros(call.centres, call.effort.trend)
    return jax.lax.fori_loop(0, call.num_groups, add, zeros)


def _of_group(
    code: tuple[Closure, Closure], form: Form, call: Call, place: Array, params: Array
) -> Integrals:
    """In place of its trend, it has the frames' moves."""
    item, components, count, (steps, parts, trend), centre = trees.take(
        (call.tile.items, *call[1:-1]), place
    )
    key, size = subkey(call.tile.key, call.tile.numbers[place]), form.size
    mixture, law = Mixture.of(components, count, form.df), trees.take(components, 0)

    def position(z: Array) -> Array:
        return law.loc + jnp.sum(law.factor * z[None], axis=1)

    every = jnp.column_stack([params, *call.tile.shared])
    start = trees.matmul(trend, every - every[:, -1:])
    found = find_frames(
        lambda z, x: code[0]((position(z), item, (x,))), start, every, steps
    )
    frames, home = (trees.take(found, (..., x)) for x in (slice(-1), -1))

    def at_points(both: Array) -> tuple[Array, Array]:
        """For one value of the parameters. What needs only them is done once."""
        zs, own = both[: size * PART_SIZE].reshape(size, -1), both[size * PART_SIZE :]
        return jax.vmap(lambda z: code[1]((position(z), item, (own,))), 1)(zs)

    evaluate = hoist(at_points, jnp.zeros(size * PART_SIZE + len(params), form.dtype))

    def add(turn: Array, so_far: tuple[Array, Array, Integrals]) -> Any:
        part, k = jnp.divmod(turn, count)
        sets = k * BATCH + jnp.arange(BATCH // _FAMILY)
        points = draw_sets(
            mixture.component(k),
            subkey(key, 0),
            sets,
            form.df,
            (part, parts),
            PART_SIZE,
        )
        zs = _moved(law.whiten(points), home, frames)
        given = jnp.vstack([zs.reshape(-1, BATCH), params])
        logs, values = call_unfused(map_columns, evaluate, given)
        logs -= _for_each(mixture.seen_from(points)[0])
        uniforms = step_randomness(subkey(key, 1), turn, BATCH)[1].astype(form.dtype)
        return _absorb(so_far, logs, values - centre[None, :, None], uniforms)

    zeros = Integrals.zeros(centre, trend)
    first = zeros.log_z + jnp.finfo(form.dtype).min, zeros.log_z, zeros
    shift, mass, sums = jax.lax.fori_loop(0, count * parts, add, first)
    total = (count * parts * PART_SIZE).astype(form.dtype)
    log_z = shift + jnp.log(mass / total) + frames.log_det - home.log_det
    first, second = (x / jnp.maximum(mass, 1)[None] for x in sums[1:3])
    # A scale can shrink until all the points round to one, whose weight is then wild.
    sizes = jnp.abs(law.loc)[:, None] + trees.matmul(
        abs(law.factor), abs(frames.centre)
    )
    widths = (
        jnp.diagonal(frames.factor)
        * (jnp.diag(law.factor) / jnp.diag(home.factor))[None]
    )
    digits = jnp.min(widths.T / (jnp.finfo(form.dtype).eps * sizes), axis=0)
    log_z = jnp.where(digits < _LEAST_DIGITS, -jnp.inf, log_z)
    is_coarse = (digits < _FEW_DIGITS).astype(form.dtype)
    moves, invalid = frames.centre - home.centre[:, None], sums.invalid / total
    return Integrals(log_z, first, second, sums.pick, invalid, is_coarse, moves)


def _moved(zs: Array, home: Frames, frames: Frames) -> Array:
    """From the families' points in the first frame, to shape (d, PART_SIZE, BATCH)."""
    offsets = zs - home.centre[:, None]
    rows: list[Array] = []
    for k in reversed(range(len(zs))):  # back substitution
        rest = sum(home.factor[k, k + 1 + i] * row for i, row in enumerate(rows))
        rows.insert(0, (offsets[k] - rest) / home.factor[k, k])
    terms = (frames.factor[:, k, None] * _for_each(u)[None] for k, u in enumerate(rows))
    return sum(terms, frames.centre[:, None])


def _for_each(numbers: Array) -> Array:
    """From one for each family and point, to shape (PART_SIZE, BATCH)."""
    return jnp.repeat(numbers.reshape(-1, PART_SIZE).T, _FAMILY, axis=1)


def _absorb(
    so_far: tuple[Array, Array, Integrals], logs: Array, values: Array, uniforms: Array
) -> tuple[Array, Array, Integrals]:
    """The weights so far sum to mass × exp(shift). Points are on the first axis."""
    (old_shift, mass, sums), is_valid = so_far, logs < jnp.inf
    logs = jnp.where(is_valid, logs, -jnp.inf)
    shift = jnp.maximum(old_shift, logs.max(axis=0))
    scale = jnp.exp(old_shift - shift)
    mass, first, second, pick = (
        mass * scale,
        sums.first * scale[None],
        sums.second * scale[None],
        sums.pick,
    )
    weights = call_unfused(jnp.exp, logs - shift[None])
    level = uniforms * (mass + weights.sum(axis=0))
    # Unrolled, since XLA is slow at a running sum over a short axis.
    for weight, value in zip(weights, values, strict=True):
        value = jnp.where(weight[None] > 0, value, 0)
        pick = jnp.where(((level >= mass) & (weight > 0))[None], value, pick)
        mass, first = mass + weight, first + weight[None] * value
        second += weight[None] * value**2
    invalid = sums.invalid + jnp.sum(~is_valid, axis=0, dtype=mass.dtype)
    return (
        shift,
        mass,
        sums._replace(first=first, second=second, pick=pick, invalid=invalid),
    )
