"""Errors for what is known at trace time."""

import numbers
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def check_count(name: str, count: Any, minimum: int = 1) -> int:
    """Return `count` as a Python int, or say why it cannot be one."""
    if isinstance(count, jax.core.Tracer):
        raise TypeError(
            f"{name} must be a Python int known at trace time, but it is a tracer. "
            "Close over it, or list it in static_argnames of jax.jit."
        )
    try:
        if isinstance(count, bool):
            raise TypeError
        count = operator.index(count)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but it is {count!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {count}.")
    return count


def check_probability(name: str, probability: Any) -> float:
    """Return `probability` as a Python float strictly between 0 and 1."""
    if isinstance(probability, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python float, but it is a tracer.")
    if not 0 < probability < 1:
        hint = f" For {probability:g}%, write {probability / 100:g}."
        raise ValueError(
            f"{name} must lie strictly between 0 and 1, but it is {probability}."
            + hint * bool(1 < probability < 100)
        )
    return float(probability)


def check_positive(name: str, number: Any) -> None:
    """Raise unless it is one number above zero."""
    is_number = np.ndim(number) == 0 and np.asarray(number).dtype.kind in "fiu"
    if not (is_number and number > 0):
        raise ValueError(
            f"{name} must be positive, and one number, but it is {number!r}."
        )


def check_key(key: Any) -> Array:
    """Return `key` if it is one PRNG key of a kind that is safe under `vmap`."""
    if isinstance(key, numbers.Integral):
        raise TypeError(
            f"key must be a PRNG key, not the seed {key}. Pass jax.random.key({key})."
        )
    try:
        kind, shape = jax.random.key_impl(key), jax.random.key_data(key).shape[:-1]
    except TypeError:
        raise TypeError(
            f"key must be a PRNG key, but it is {key!r}. Pass jax.random.key(seed)."
        ) from None
    if shape:
        raise ValueError(
            f"key must be a single PRNG key, but it is a batch of shape {shape}. "
            "Map over it with jax.vmap, or use replicate."
        )
    if "rbg" in str(kind):
        raise ValueError(
            "Under vmap an rbg key draws the whole batch from the first key, which "
            "would bias the estimates. Use a threefry or philox key."
        )
    return jnp.asarray(key)


def check_scalar(name: str, output: Any) -> Array:
    """Return the output of the user's function `name` as a real scalar."""
    if not isinstance(output, numbers.Real) and not hasattr(output, "shape"):
        raise TypeError(
            f"{name} must return a scalar, but it returned {type(output).__name__}."
        )
    if jnp.shape(output) != ():
        raise ValueError(
            f"{name} must return a scalar, but it returned shape "
            f"{jnp.shape(output)}. Sum over the coordinates of one particle, with "
            "jnp.sum."
        )
    if jnp.iscomplexobj(output):
        raise TypeError(f"{name} must be real, but it is complex. Take its real part.")
    return jnp.asarray(output, jnp.result_type(output, jnp.float32))


def check_particles(particles: Any, count: int, call: str = "") -> Any:
    """Return what `call` or `proposal.sample` gave, if each leaf holds `count`."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(particles)]
    if not shapes or any(shape[:1] != (count,) for shape in shapes):
        call = call or f"proposal.sample(key, {count})"
        raise ValueError(
            f"{call} must return {count} particles on the "
            f"leading axis of every leaf, but it returned shapes {shapes}."
        )
    return particles


def check_real(values: Any) -> None:
    """Raise if a summary would have to hold complex numbers."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
        raise TypeError("Values must be real. Let f return (z.real, z.imag).")
