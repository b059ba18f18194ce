"""Where another library's law can draw, as far as that library declares it.

Outside its support, a law's `log_prob` may go on with its formula. Nothing here guesses
a support: a law that declares none is taken at its word.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import Law
from jaxuis._jax.trees import PyTree

_NUMPYRO_WRAPPERS = "Independent", "ExpandedDistribution", "MaskedDistribution"
_MIXED = "components", "components_distribution", "model"


def log_prob_in_support(law: Law, value: PyTree, is_data: bool = False) -> Array:
    """`log_prob`, but -inf outside the support. It keeps a batch shape, and any NaN."""
    terms = jnp.asarray(law.log_prob(value))
    inside = is_inside(law, value, is_data)
    if inside is None:
        return terms
    return jnp.where(_all_of_last(inside, inside.ndim - terms.ndim), terms, -jnp.inf)


def is_inside(law: Law, value: PyTree, is_data: bool = False) -> Array | None:
    """Which members of the batch lie in the support; None if it declares no bound.

    Args:
        law: Any object with a `log_prob`.
        value: A draw, or a batch of them.
        is_data: If so, an angle may lie in any turn of the circle.
    """
    if _is_numpyro(law):
        return _inside_numpyro(law, value, is_data)
    if is_data and type(_innermost(law)).__name__ == "VonMises":
        return None
    if bijector := _onto_support(law):
        return _has_preimage(bijector, value)
    if not _is_wrapper(law) or hasattr(law, "validity_mask"):
        return None
    before = law.bijector.inverse(value) if hasattr(law, "bijector") else value
    return is_inside(law.distribution, before, is_data)


def has_known_support(law: Law, is_transformed: bool = False) -> bool:
    """Whether `log_prob_in_support` rules out all that the law cannot draw.

    No library follows a lattice through a transform, and TFP's mixtures declare no
    support at all.
    """
    if _is_numpyro(law):
        if _is_numpyro_transform(law) or type(law).__name__ in _NUMPYRO_WRAPPERS:
            is_transformed |= _is_numpyro_transform(law)
            return has_known_support(law.base_dist, is_transformed)
        return not (is_transformed and law.support.is_discrete)
    if _onto_support(law):
        return True
    if _is_wrapper(law):
        is_transformed |= hasattr(law, "bijector")
        return has_known_support(law.distribution, is_transformed)
    if parts := [getattr(law, name) for name in _MIXED if hasattr(law, name)]:
        parts = jax.tree.leaves(parts, lambda part: hasattr(part, "log_prob"))
        return not is_transformed and all(map(_is_plain, parts))
    return not (is_transformed and _is_discrete(law))


def base_support(support: Any) -> Any:
    """A NumPyro support, without the wrappers that join its axes into one event."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _inside_numpyro(law: Law, value: Array, is_data: bool) -> Array | None:
    """NumPyro looks only if validation is on, and never inside `scan`."""
    if type(law).__name__ in _NUMPYRO_WRAPPERS:
        inside = is_inside(law.base_dist, value, is_data)
        if inside is None:
            return None
        inside |= jnp.logical_not(getattr(law, "_mask", True))
        return _all_of_last(inside, getattr(law, "reinterpreted_batch_ndims", 0))

    checks = []
    support = base_support(law.support)
    is_bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    is_periodic = is_data and "circular" in repr(support).lower()
    # A censored law's value is a pair of bounds, which its support does not describe.
    describes_value = law.support.event_dim == law.event_dim and not support.event_dim
    if is_bounded and describes_value and not is_periodic:
        ends = (
            getattr(support, "lower_bound", -jnp.inf),
            getattr(support, "upper_bound", jnp.inf),
        )
        whole, lower, upper = jnp.broadcast_arrays(value, *ends)
        checks.append(_all_of_last(~((whole < lower) | (whole > upper)), law.event_dim))
    if _is_numpyro_transform(law):  # it states only the range of its last transform
        for transform in reversed(law.transforms):
            value = transform.inv(value)
        if (inside := is_inside(law.base_dist, value, is_data)) is not None:
            checks.append(_all_of_last(inside, law.event_dim - law.base_dist.event_dim))
    return jnp.stack(jnp.broadcast_arrays(*checks)).all(axis=0) if checks else None


def _is_numpyro(law: Law) -> bool:
    return hasattr(getattr(law, "support", None), "event_dim")


def _is_numpyro_transform(law: Law) -> bool:
    """Not a subclass with a support of its own, such as LogUniform: that is exact."""
    owner = next(kind for kind in (*type(law).__mro__, law) if "support" in vars(kind))
    return getattr(owner, "__name__", "") == "TransformedDistribution"


def _onto_support(law: Law) -> Any:
    """TFP's map from the real line onto the support; None for a discrete law."""
    try:
        return law.experimental_default_event_space_bijector()
    except (AttributeError, NotImplementedError):
        return None


def _has_preimage(bijector: Any, value: PyTree) -> Array:
    """A NaN that the parameters cause is no sign of the support, and stays a NaN."""
    free = bijector.inverse(value)
    origin = bijector.inverse(bijector.forward(jax.tree.map(jnp.zeros_like, free)))
    inside = jax.tree.map(lambda x, y: ~jnp.isnan(x) | jnp.isnan(y), free, origin)
    if isinstance(inside, Array):
        return inside
    return jnp.array([leaf.all() for leaf in jax.tree.leaves(inside)]).all()


def _is_wrapper(law: Law) -> bool:
    """Whether a law of TFP or Distrax only transforms or repeats its `distribution`."""
    repeats = type(law).__name__ in (
        "Independent",
        "Sample",
        "BatchBroadcast",
        "Masked",
    )
    return hasattr(law, "distribution") and (repeats or hasattr(law, "bijector"))


def _innermost(law: Law) -> Any:
    return _innermost(law.distribution) if _is_wrapper(law) else law


def _is_plain(law: Law) -> bool:
    """Whether its own `log_prob` knows its support, as no transform has moved that."""
    is_unbounded = type(_innermost(law)).__name__ == "Normal"
    return hasattr(law, "log_prob") and (is_unbounded or not hasattr(law, "bijector"))


def _is_discrete(law: Law) -> bool:
    """For a law with no map onto its support. TFP holds counts as floats."""
    is_tfp = hasattr(law, "experimental_default_event_space_bijector")
    return is_tfp or not jnp.issubdtype(getattr(law, "dtype", float), jnp.floating)


def _all_of_last(flags: Array, num_axes: int) -> Array:
    return flags.all(axis=tuple(range(-num_axes, 0)))
