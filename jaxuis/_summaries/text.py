"""Names, numbers and tables, as results print them."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxuis._jax.layout import Layout
from jaxuis._optional import require

MAX_ROWS = 40  # so that a table fits a screen
_LABELS_NAMED = 5  # in a warning, which should stay a sentence


def name_labels(labels: np.ndarray, chosen: np.ndarray) -> str:
    """As in "2 of 30 (a, b)"."""
    own = labels[chosen]
    names = ", ".join(map(str, own[:_LABELS_NAMED])) + ", ..." * (
        len(own) > _LABELS_NAMED
    )
    return f"{len(own):,} of {len(labels):,} ({names})"


def name_coordinates(layout: Layout, chosen: np.ndarray, root: str = "value") -> str:
    """Every chosen coordinate by name, with runs of neighbours as ranges."""
    return name_chosen(coordinate_names(layout, root), chosen)


def name_chosen(names: Sequence[str], chosen: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    runs = [names[start:end] for start, end in edges.reshape(-1, 2)]
    return ", ".join(
        f"{run[0]} to {run[-1]}" if len(run) > MAX_ROWS else ", ".join(run)
        for run in runs
    )


def leaf_names(layout: Layout, root: str) -> list[str]:
    skeleton = jax.tree.unflatten(layout.structure, [0] * len(layout.shapes))
    paths = (path for path, _ in jax.tree.leaves_with_path(skeleton))
    names = (jax.tree_util.keystr(x, simple=True, separator=".") for x in paths)
    return [x if x[:1].isidentifier() else f"{root}.{x}".rstrip(".") for x in names]


def coordinate_names(layout: Layout, root: str) -> list[str]:
    return [
        name + (str(list(index)) if index else "")
        for name, shape in zip(leaf_names(layout, root), layout.shapes, strict=True)
        for index in np.ndindex(shape)
    ]


def number_format(mean: float, error: float) -> str:
    """A format that reaches the second digit of the error."""
    if not 0 < error < math.inf:
        return ".6g"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 7 and abs(mean) < 1e9:
        return f".{decimals}f"
    exponent = math.floor(math.log10(max(abs(mean), error)))
    return f".{min(exponent + decimals, 9)}e"


def labelled_frame(
    columns: dict[str, Any], labels: np.ndarray, names: tuple[Any, ...]
) -> Any:
    """A pandas DataFrame. If the labels' parts have `names`, each is a level."""
    pandas = require("pandas")
    index = pandas.MultiIndex.from_tuples(labels, names=names) if names else labels
    return pandas.DataFrame(columns, index=index)


def tabulate(rows: list[list[str]], num_labels: int = 1) -> list[str]:
    """The first columns flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            format(cell, f"{'<' if i < num_labels else '>'}{widths[i]}")
            for i, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [
        textwrap.fill(f"Warning: {w}", 88, subsequent_indent="  ") for w in warnings
    ]
