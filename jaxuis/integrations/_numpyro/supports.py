"""From the real line to a site's support, with a density that survives rounding.

The bijections are NumPyro's. But near a bound, floats run out long before the mass
may: a fifth of Beta(10.1, 0.1) lies nearer to 1 than float32 can tell. There a density
is a power of the gap to the bound, so it can be carried on from the last float.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid
from jax.typing import DTypeLike
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxuis._blocks.records import Law
from jaxuis._blocks.supports import base_support

_WRAPPERS = dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution
_NEAR = 64  # in floats from a bound
_ROUND_TRIP_ERROR = 0.02  # through a bijection and back: more than mere rounding


class Placed(NamedTuple):
    """A site's value for some real coordinates.

    Attributes:
        value: In the support.
        log_jacobian: One term for each member of the batch, or finer.
        is_near: Which coordinates are close to where floats run out.
        correction: What rounding took from the site's `log_prob`; None if not known.
    """

    value: Array
    log_jacobian: Array
    is_near: Array
    correction: Array | None = None


def place(law: Law, free: Array, to_the_limit: bool = False) -> Placed:
    """Map `free` into the support of `law`.

    Args:
        law: The site's distribution.
        free: Its real coordinates.
        to_the_limit: Whether values that are near the last float should take it. That
            changes nothing, unless the model can tell the difference.
    """
    support = base_support(law.support)
    if support is constraints.real:
        return Placed(free, jnp.zeros_like(free), jnp.zeros(free.shape, bool))
    if support is constraints.simplex:
        return _on_simplex(law, free, to_the_limit)
    bijection = dist.biject_to(law.support)
    bounded = constraints.interval, constraints.greater_than, constraints.less_than
    if isinstance(support, bounded) and support is not constraints.softplus_positive:
        return _between_bounds(law, support, free, to_the_limit)
    return _by_bijection(bijection, free, to_the_limit)


def unplace(law: Law, value: Array) -> Array:
    """The inverse of `place`. A value that was rounded onto a bound stays finite."""
    free = dist.biject_to(law.support).inv(value)
    last = -math.log(jnp.finfo(free.dtype).eps)
    return jnp.where(jnp.isinf(free), jnp.sign(free) * last, free)


def far_limit(dtype: DTypeLike) -> float:
    """Beyond ± this, the square of exp(x) leaves the floating-point range."""
    return math.log(jnp.finfo(dtype).max) / 2


def mask_of(law: Law) -> Any:
    """Which members of the batch count, by the masks that are arrays; None if all."""
    mask, depth = None, 0
    while isinstance(law, _WRAPPERS):
        own = getattr(law, "_mask", True)
        if not isinstance(own, bool) and not depth:
            mask = own if mask is None else jnp.logical_and(mask, own)
        depth += getattr(law, "reinterpreted_batch_ndims", 0)
        law = law.base_dist
    return mask


def is_improper(law: Law) -> bool:
    """Whether it is flat: an ImproperUniform, or any law under `.mask(False)`."""
    while isinstance(law, (*_WRAPPERS, dist.TransformedDistribution)):
        if getattr(law, "_mask", True) is False:
            return True
        law = law.base_dist
    return isinstance(law, dist.ImproperUniform)


def _between_bounds(law: Law, support: Any, free: Array, to_the_limit: bool) -> Placed:
    floats, far = jnp.finfo(free.dtype), math.exp(0.8 * far_limit(free.dtype))

    def end(name: str) -> Array:
        return jnp.broadcast_arrays(getattr(support, name), free)[0].astype(free.dtype)

    if isinstance(support, constraints.interval):
        is_high, width = free > 0, end("upper_bound") - end("lower_bound")
        bound = jnp.where(is_high, end("upper_bound"), end("lower_bound"))
        sign, folded = jnp.where(is_high, -1, 1), jnp.where(is_high, -free, free)
        log_width = jnp.where(width > 0, jnp.log(width), -jnp.inf)
        gap, log_gap = width * jax.nn.sigmoid(folded), log_width + log_sigmoid(folded)
        log_jacobian, widest = log_gap + log_sigmoid(-folded), 0.75 * width
    else:
        is_lower = isinstance(support, constraints.greater_than)
        bound = end("lower_bound" if is_lower else "upper_bound")
        sign = jnp.where(is_lower, 1, -1)
        gap, log_gap, log_jacobian = jnp.exp(free), free, free
        widest = floats.max / 16
        if is_improper(law) or _unwrapped(law).event_dim:
            # Beyond the last float the value stands still. No prior is carried on there
            # to offset the Jacobian, which would make any posterior rise again.
            log_jacobian = jnp.minimum(free, math.log(widest))

    least = jnp.maximum(floats.eps * jnp.abs(bound), 16 * floats.tiny)
    least = jax.lax.stop_gradient(jnp.minimum(least, widest / 4))
    is_small, is_large = gap < jnp.maximum(_NEAR * least, 1 / far), gap > far
    if to_the_limit:
        gap = jnp.where(is_small, 0, jnp.where(is_large, jnp.inf, gap))

    def at(gap: Array) -> tuple[Array, Array]:
        """The value, and the log of the gap that is left after rounding it."""
        # This changes no bit, but stops XLA from cancelling `bound` below.
        value = jax.lax.reduce_precision(bound + sign * gap, floats.nexp, floats.nmant)
        return value, jnp.log(sign * (value - bound))

    kept = jnp.clip(gap, least, widest)
    value, log_kept = at(kept)
    scalar_law = _unwrapped(law)
    if scalar_law.event_dim:
        return Placed(value, log_jacobian, is_small | is_large)

    is_rounded = (gap < 16 * _NEAR * least) | (gap > widest)
    other, log_other = at(jnp.where(2 * kept < widest, 2 * kept, kept / 2))
    other = jnp.where(is_rounded, other, value)
    rise = scalar_law.log_prob(other) - scalar_law.log_prob(value)
    missed = rise * jnp.where(
        is_rounded, (log_gap - log_kept) / (log_other - log_kept), 0
    )
    missed = _over_event(jnp.sum, jnp.where(missed < jnp.inf, missed, 0), law.event_dim)
    return Placed(value, log_jacobian, is_small | is_large, missed)


def _on_simplex(law: Law, free: Array, to_the_limit: bool) -> Placed:
    """Stick breaking in logarithms, where the last piece does not round to zero."""
    size, limit = free.shape[-1], 0.8 * far_limit(free.dtype)
    offsets = jnp.log(jnp.arange(size, 0, -1, dtype=free.dtype))
    odds = free - jnp.broadcast_to(offsets, free.shape)
    left = jnp.cumsum(log_sigmoid(-odds), axis=-1)
    log_value = jnp.concatenate([odds + left, left[..., -1:]], axis=-1)

    least = jnp.finfo(free.dtype).tiny * 16
    value = jnp.maximum(jnp.exp(log_value), least)
    if to_the_limit:
        value = jnp.where(log_value < -limit, least, value)
    value /= value.sum(axis=-1, keepdims=True)

    inner, missed = _unwrapped(law), None
    if isinstance(inner, dist.Dirichlet):
        powers, lost = jnp.broadcast_arrays(
            inner.concentration - 1, log_value - jnp.log(value)
        )
        missed = _over_event(jnp.sum, powers * lost, law.event_dim)
    return Placed(
        value, log_value[..., :-1] + log_sigmoid(-odds), jnp.abs(free) > limit, missed
    )


def _by_bijection(bijection: Any, free: Array, to_the_limit: bool) -> Placed:
    """With no way to go on past the last float, to be near it is to be lost."""
    value = bijection(free)
    log_jacobian = jnp.real(bijection.log_abs_det_jacobian(free, value))
    error = jnp.abs(bijection.inv(value) - free)
    is_near = ~(error < _ROUND_TRIP_ERROR * (1 + jnp.abs(free) / 100))
    # On the way out of the range, logarithms turn infinite with no loss before it.
    further = bijection.inv(bijection(1.25 * free))
    is_near |= ~jnp.isfinite(further) & (jnp.abs(free) > far_limit(free.dtype) / 2)
    if to_the_limit:
        log_jacobian = jnp.where(is_near.any(), -jnp.inf, log_jacobian)
    return Placed(value, log_jacobian, is_near)


def _unwrapped(law: Law) -> Any:
    """The law of one part of the event, where wrappers have joined many."""
    while law.event_dim and isinstance(law, _WRAPPERS):
        law = law.base_dist
    return law


def _over_event(reduce: Any, array: Array, event_dim: int) -> Array:
    return reduce(array, axis=tuple(range(-event_dim, 0)))
