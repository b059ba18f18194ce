"""The one reader of users' data. NaN, None, a mask and pandas' NA all mean missing."""

import datetime
import decimal
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxuis._jax import trees
from jaxuis._jax.trees import PyTree

_ANY_CURE = "Convert it to floats, or leave it out."
_CURES: list[tuple[Any, str]] = [
    (
        (str, bytes),
        "If that text is a number, parse it, as pandas.to_numeric does, with any "
        "decimal comma made a point. If it is a name, make the column categorical, and "
        "the model gets its codes.",
    ),
    (decimal.Decimal, "Cast it to floats, as with astype(float)."),
    (
        (datetime.timedelta, np.timedelta64),
        "Divide the durations by a unit, such as numpy.timedelta64(1, 'D').",
    ),
    (
        (datetime.date, np.datetime64),
        "Subtract a start, and divide by a unit such as numpy.timedelta64(1, 'D').",
    ),
]


class Data(NamedTuple):
    """Arrays, and where they have gaps.

    Attributes:
        values: In NumPy and at full precision, unless they are traced. Integers stay
            integers, so only `is_seen` tells their gaps.
        is_seen: Shaped like them.
    """

    values: PyTree
    is_seen: PyTree


def read(name: str, data: PyTree) -> Data:
    """Read each leaf. A list or a DataFrame is one array, and a Dataset is a dict."""
    leaves, structure = jax.tree.flatten(
        jax.tree.map(_unpacked, data, is_leaf=_is_list), is_leaf=_is_list
    )
    arrays = [_read_array(name, leaf) for leaf in leaves]
    fields = [x.values for x in arrays], [x.is_seen for x in arrays]
    return Data(*(jax.tree.unflatten(structure, field) for field in fields))


def read_array(name: str, array: Any) -> Any:
    """One array, with NaN in its gaps."""
    values, is_seen = _read_array(name, array)
    if trees.is_traced(values) or is_seen.all():
        return values
    return np.where(is_seen, values, np.nan)


def read_leaves(name: str, tree: PyTree) -> PyTree:
    """`read_array` for each leaf. Only a list of numbers is one array."""
    return jax.tree.map(
        lambda leaf: read_array(name, leaf),
        jax.tree.map(_unpacked, tree, is_leaf=is_list_of_numbers),
        is_leaf=is_list_of_numbers,
    )


def is_list_of_numbers(node: Any, has_gaps: bool = True) -> bool:
    """By shape and not by type, so that a list means the same after passing `jit`."""
    if not isinstance(node, list):
        return False
    items = [item for item in node if not (has_gaps and is_gap(item))] or node
    return all(is_list_of_numbers(x, has_gaps) or jnp.isscalar(x) for x in items)


def _is_list(node: Any) -> bool:
    return isinstance(node, list)


def is_gap(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _unpacked(leaf: Any) -> Any:
    """xarray's Dataset is a mapping, but no pytree."""
    return dict(leaf) if isinstance(leaf, Mapping) else leaf


def _read_array(name: str, array: Any) -> Data:
    if trees.is_traced(array):
        traced = jnp.asarray(_with_nan(array))
        return Data(traced, ~jnp.isnan(traced))
    try:
        values = np.asarray(_with_nan(array))
        if values.dtype == object:  # as from a nullable column
            values = np.asarray(_with_nan(values.tolist()))
    except ValueError as error:
        raise ValueError(
            f"{name} must have one shape in all its rows. Fill short ones with NaN. "
            f"NumPy said: {error}"
        ) from None
    if values.dtype.kind in "OSUMm":
        raise TypeError(_not_numbers(name, array, values))
    is_seen = values == values
    if np.ma.isMaskedArray(array):
        is_seen &= ~np.ma.getmaskarray(array)
    return Data(values, is_seen)


def _not_numbers(name: str, array: Any, values: np.ndarray) -> str:
    """What they are instead, and how to convert that."""
    if values.dtype.kind in "SU":  # one word has turned every number into text
        values = np.asarray(array, object)
    others = (
        x for x in values.flat if not (is_gap(x) or np.asarray(x).dtype.kind in "biuf")
    )
    item = next(others, values.flat[0] if values.size else "")
    cure = next((cure for kind, cure in _CURES if isinstance(item, kind)), _ANY_CURE)
    return f"{name} must hold numbers, but has {item!r}. {cure}"


def _with_nan(item: Any) -> Any:
    """Nested lists with NaN in their gaps, which NumPy would refuse or forget."""
    if not isinstance(item, (list, tuple)):
        return np.nan if is_gap(item) else item
    return [
        np.ma.filled(part.astype(float), np.nan)
        if np.ma.isMaskedArray(part) and part.ndim
        else _with_nan(part)
        for part in item
    ]
