"""Other libraries' draws as one pytree, with one leading axis."""

import math
import re
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, data, trees

_DRAW_AXES = "chain", "draw", "sample"
# The columns that number the draws in ArviZ's tables, and in those of R and Stan.
_COUNTERS = {
    *_DRAW_AXES,
    ".chain",
    ".draw",
    ".iteration",
    "chain__",
    "draw__",
    "iter__",
}


def as_draws(draws: Any, num_batch_axes: int = 1, needs_names: bool = False) -> PyTree:
    """NumPy leaves, from a pytree, a table, BlackJAX's states or ArviZ's data.

    A table or a labelled array that starts with its draws, and holds nothing else, is
    an array like any other, unless `needs_names`. Otherwise it becomes a dict.
    """
    num_batch_axes = checks.check_count("num_batch_axes", num_batch_axes)
    draws = _unwrapped(draws, num_batch_axes, needs_names)
    if trees.is_traced(draws):
        raise TypeError("Draws are read on the host, outside jit, vmap and grad.")

    leaves, structure = jax.tree.flatten(draws, data.is_list_of_numbers)
    arrays, batches = [], set()
    for leaf in leaves:
        axes = _draw_axes(leaf)
        array = data.read_array("draws", leaf.transpose(*axes, ...) if axes else leaf)
        count = len(axes) or num_batch_axes
        arrays.append(array)
        batches.add(array.shape[:count] if array.ndim >= count else None)
    if len(batches) != 1 or (batch := batches.pop()) is None:
        raise ValueError(
            "Every leaf must start with the same axes of draws, but the shapes are "
            f"{jax.tree.unflatten(structure, [array.shape for array in arrays])}."
        )
    flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
    return jax.tree.unflatten(structure, flat)


def _unwrapped(draws: Any, num_batch_axes: int, needs_names: bool) -> PyTree:
    if nw.dependencies.is_into_dataframe(draws):
        table = nw.from_native(draws, eager_only=True)
        has_counters = any(_label(column) in _COUNTERS for column in table.columns)
        return _by_column(table) if has_counters or needs_names else draws
    draws = getattr(draws, "posterior", draws)
    if hasattr(draws, "data_vars"):
        if not _draw_axes(draws):
            raise ValueError(
                "ArviZ data need a posterior group with the axes chain and draw."
            )
        return dict(draws.data_vars)
    if (axes := _draw_axes(draws)) and draws.name is not None:
        is_plain = set(axes) == set(draws.dims[:num_batch_axes])
        return draws if is_plain and not needs_names else {draws.name: draws}
    if hasattr(draws, "position") and hasattr(draws, "logdensity"):
        return draws.position
    if hasattr(draws, "get_samples"):
        raise TypeError(
            "Pass draws, and not the sampler: "
            "Posterior.unconstrain(mcmc.get_samples())."
        )
    return draws


def _draw_axes(array: Any) -> list[str]:
    """Those of an xarray object; none for anything else."""
    return [axis for axis in _DRAW_AXES if axis in getattr(array, "dims", ())]


def _label(column: Any) -> str:
    """ArviZ may put a group's name before it, and a coordinate's labels after it."""
    if not isinstance(column, tuple):
        return str(column)
    return str(column[column[0] == "posterior"])


def _by_column(table: Any) -> dict[str, np.ndarray]:
    """Columns such as b[0] and b[1] join into one variable, in the indices' order."""
    entries: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
    has_groups = any(
        isinstance(c, tuple) and c[0] == "posterior" for c in table.columns
    )
    for column in table.columns:
        label = _label(column)
        is_other_group = has_groups and column[0] != "posterior"
        if label in _COUNTERS or label.endswith("__") or is_other_group:
            continue
        match = re.fullmatch(r"(.+?)\[([\d, ]+)\]", label)
        name, index = (match[1], match[2].split(",")) if match else (label, [])
        cells = table.get_column(column).to_native()
        values = data.read_array(f"the column {label!r}", cells)
        entries.setdefault(name, {})[tuple(map(int, index))] = values

    def joined(name: str, parts: dict[tuple[int, ...], np.ndarray]) -> np.ndarray:
        shape = [len(set(axis)) for axis in zip(*parts, strict=False)]
        if math.prod(shape) != len(parts):
            raise ValueError(
                f"The columns of {name!r} do not fill an array of {shape}."
            )
        columns = np.column_stack([parts[index] for index in sorted(parts)])
        return columns.reshape(len(table), *shape)

    return {name: joined(name, parts) for name, parts in entries.items()}
