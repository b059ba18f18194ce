"""Whether the terms of an importance sample look to have an infinite variance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis.diagnostics import _weights as rules

# For the weights times f the limit on Pareto's k is above ½, because a growing f makes
# a tail look heavier than it ends up. Intervals still cover at ½.
_HEAVY_SHAPE = 0.6
# The outer third of a heavy tail has a shape above the first of these. If it is only
# above the second, a larger pilot may look again.
_STILL_HEAVY, _IN_DOUBT = 0.4, 0.3
# Hill's estimate of the shape nearly always exceeds this if a tail has no mean.
_NO_MEAN = 0.65


def num_largest(num_terms: int) -> int:
    """How many of the terms the rules below need."""
    return int(rules.default_tail_length(num_terms)) + 2


def is_heavy_in_f(top: np.ndarray, count: int, squares: float) -> bool:
    """Whether the weights times the size of f have a heavy tail, in a large pilot.

    The largest term is left out, and the tail must be heavy further out too, since a
    fluke or a step is no tail.

    Args:
        top: The largest terms, in falling order.
        count: How many of all the terms are not zero.
        squares: The sum of all their squares.
    """
    length, outer, matters = _tail(np, top, count, squares)
    shape, further = (
        rules.shape_of_tail(np, top[1:] / top[0], x) for x in (length, outer)
    )
    return bool(matters & (shape > _HEAVY_SHAPE) & (further > _STILL_HEAVY))


def judge_small_pilot(
    top: Array, count: Array, squares: Array, is_of_f: Array
) -> tuple[Array, Array]:
    """Whether a tail, of weights or of f, is heavy; and whether it is in doubt.

    Hill's estimate misses less in a small pilot, but takes some skewed tails for heavy.
    So this rule suits a pilot that can try again with a larger mixture.
    """
    length, outer, matters = _tail(jnp, top, count, squares)
    top = jnp.where(is_of_f, top[1:], top[:-1]) / top[0]
    shape, further = rules.shape_of_tail(jnp, top, length), _hill(top, outer)
    of_f = (shape > _HEAVY_SHAPE) | (_hill(top, length) > _NO_MEAN)
    of_f &= further > _STILL_HEAVY
    is_heavy = jnp.where(is_of_f, of_f, shape > rules.NO_VARIANCE)
    return matters & is_heavy, matters & is_of_f & (further > _IN_DOUBT)


def _tail(xp: Any, top: Any, count: Any, squares: Any) -> tuple[Any, Any, Any]:
    """Its length, that of its outer third, and whether it holds enough to matter."""
    length = xp.maximum(rules.default_tail_length(count, xp), rules.MIN_TAIL)
    in_tail = xp.sum(top**2, where=xp.arange(len(top)) < length)
    matters = in_tail > rules.TAIL_SHARE_THAT_MATTERS * squares
    outer = xp.maximum(length // 3, rules.MIN_TAIL)
    return length, outer, matters & (count > rules.MIN_TAIL)


def _hill(top: Array, length: Array) -> Array:
    """Hill's estimate of a Pareto shape, which is the more precise for a pure power."""
    return jnp.mean(jnp.log(top / top[length]), where=jnp.arange(len(top)) < length)
