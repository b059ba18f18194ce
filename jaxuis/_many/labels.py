"""Whose each row is: a table's index, and the labels of its groups."""

from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxuis._many.columns import as_series


class Sorting(NamedTuple):
    """Group i has the rows `order[starts[i] : starts[i + 1]]`.

    Attributes:
        names: Of a label's parts, if it is a tuple from several columns or levels.
        is_by_index: Whether each row is a group, labelled by pandas' index.
    """

    labels: np.ndarray
    order: np.ndarray
    starts: np.ndarray
    names: tuple[Any, ...] = ()
    is_by_index: bool = False


def index_of(item: Any) -> Any:
    """The index of a pandas object; None for anything else."""
    is_pandas = nw.dependencies.is_pandas_like_dataframe(item)
    return (
        item.index if is_pandas or nw.dependencies.is_pandas_like_series(item) else None
    )


def aligned(name: str, item: Any, index: Any) -> Any:
    """A pandas object in the order of `index`. Anything else goes by position."""
    own = index_of(item)
    if own is None or index is None or own.equals(index):
        return item
    if not (own.is_unique and index.isin(own).all()):
        raise ValueError(
            f"The index of {name} does not have each of the table's rows once, so they "
            "cannot be matched. To match them by position, pass its to_numpy()."
        )
    return item.reindex(index)


def by_row(count: int, index: Any) -> Sorting:
    """Each row is a group, in the table's own order."""
    rows = np.arange(count)
    if index is None:
        return Sorting(rows, rows, rows)
    names = tuple(index.names) if index.nlevels > 1 else ()
    return Sorting(np.array(index), rows, rows, names, is_by_index=True)


def by_label(parts: list[Any], names: tuple[Any, ...], count: int) -> Sorting:
    """The groups in the order of their labels. Several `parts` make tuples."""
    arrays = [_read_labels(part, count) for part in parts]
    order = np.arange(count)
    try:
        for array in reversed(arrays):
            order = order[np.argsort(array[order], kind="stable")]
    except TypeError as error:
        raise _unsortable(error) from None
    arrays = [array[order] for array in arrays]
    is_new = np.any([array[1:] != array[:-1] for array in arrays], axis=0)
    starts = np.flatnonzero(np.append(True, is_new))
    if len(arrays) == 1:
        return Sorting(arrays[0][starts], order, starts)
    firsts = [x[starts] if x.dtype.kind in "Mm" else x[starts].tolist() for x in arrays]
    labels = np.fromiter(zip(*firsts, strict=True), object, len(starts))
    return Sorting(labels, order, starts, names)


def _read_labels(part: Any, count: int) -> np.ndarray:
    if (series := as_series(part)) is not None and series.null_count():
        raise _unsortable("a label is missing")
    labels = _of_sequence(part) if isinstance(part, (list, tuple)) else np.asarray(part)
    if labels.shape != (count,):
        raise ValueError(
            f"groups needs one label for each of the {count:,} rows of data, but it "
            f"has shape {labels.shape}."
        )
    try:
        if np.ma.is_masked(part) or np.any(labels != labels):
            raise TypeError("a label is missing")
    except TypeError as error:  # pandas' NA cannot even be compared
        raise _unsortable(error) from None
    return labels


def _of_sequence(items: Any) -> np.ndarray:
    """NumPy would make a matrix of tuples, text of a mix, and floats of huge ints."""
    exact = np.fromiter(items, object, len(items))
    if not all(isinstance(x, Real) for x in items):
        return exact
    numbers = np.asarray(items)
    is_rounded = numbers.dtype.kind == "f" and np.any(np.abs(numbers) >= 2**53)
    return exact if is_rounded else numbers


def _unsortable(cause: object) -> ValueError:
    return ValueError(
        f"The labels in groups cannot be sorted: {cause}. Give every row a label, and "
        "all of one type."
    )
