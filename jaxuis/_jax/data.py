"""The one reader of users' data. NaN, None, a mask and pandas' NA all mean missing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxuis._jax import trees
from jaxuis._jax.trees import PyTree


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
    items = [item for item in node if not (has_gaps and _is_gap(item))] or node
    return all(is_list_of_numbers(x, has_gaps) or jnp.isscalar(x) for x in items)


def _is_list(node: Any) -> bool:
    return isinstance(node, list)


def _is_gap(item: Any) -> bool:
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
            f"The rows of {name} must all have one shape. Fill short ones with NaN. "
            f"NumPy said: {error}"
        ) from None
    if values.dtype.kind in "OSUMm":
        raise TypeError(
            f"{name} must hold numbers, but has {values.ravel()[:1]!r}. Leave out "
            "dates and labels, or code them as integers, as pandas.factorize does."
        )
    is_seen = values == values
    if np.ma.isMaskedArray(array):
        is_seen &= ~np.ma.getmaskarray(array)
    return Data(values, is_seen)


def _with_nan(item: Any) -> Any:
    """Nested lists with NaN in their gaps, which NumPy would refuse or forget."""
    if not isinstance(item, (list, tuple)):
        return np.nan if _is_gap(item) else item
    return [
        np.ma.filled(part.astype(float), np.nan)
        if np.ma.isMaskedArray(part) and part.ndim
        else _with_nan(part)
        for part in item
    ]
