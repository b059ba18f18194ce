"""Whether the terms of an importance sample look to have an infinite variance."""

from typing import Any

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
    """How many of the terms `judge_tail` needs."""
    return int(rules.default_tail_length(num_terms)) + 2


def judge_tail(
    top: Any, count: Any, squares: Any, is_of_f: Any, by_hill: bool
) -> tuple[Any, Any]:
    """Whether the tail is heavy, and whether it is at least in doubt. In NumPy or JAX.

    For weights, the rule is that of `check_weights`. For f the largest term is left
    out, and the tail must be heavy further out too, since a fluke or a step is no tail.

    Args:
        top: The largest terms, in falling order.
        count: How many of all the terms are not zero.
        squares: The sum of all their squares.
        is_of_f: Whether they are weights times the size of f, and not weights alone.
        by_hill: Whether to use Hill's estimate too. It misses less in a small pilot,
            but takes some skewed tails for heavy. So it suits one that can try again.
    """
    xp = top.__array_namespace__()
    length = xp.maximum(rules.default_tail_length(count, xp), rules.MIN_TAIL)
    in_tail = xp.sum(top**2, where=xp.arange(len(top)) < length)
    matters = in_tail > rules.TAIL_SHARE_THAT_MATTERS * squares
    matters &= count > rules.MIN_TAIL

    top = xp.where(is_of_f, top[1:], top[:-1]) / top[0]
    shape = rules.shape_of_tail(xp, top, length)
    estimate = _hill if by_hill else rules.shape_of_tail
    further = estimate(xp, top, xp.maximum(length // 3, rules.MIN_TAIL))
    has_no_mean = by_hill and _hill(xp, top, length) > _NO_MEAN
    of_f = ((shape > _HEAVY_SHAPE) | has_no_mean) & (further > _STILL_HEAVY)
    is_heavy = xp.where(is_of_f, of_f, shape > 0.5)
    return matters & is_heavy, matters & is_of_f & (further > _IN_DOUBT)


def _hill(xp: Any, top: Any, length: Any) -> Any:
    """Hill's estimate of a Pareto shape, which is the more precise for a pure power."""
    return xp.mean(xp.log(top / top[length]), where=xp.arange(len(top)) < length)
