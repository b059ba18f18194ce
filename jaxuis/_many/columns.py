"""One column of a user's table, as numbers. Narwhals reads every library's alike."""

from collections.abc import Sized
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxuis._jax import data as reader
from jaxuis._jax.data import Data


def as_series(column: Any) -> Any:
    """Narwhals' view of a column of pandas, Polars or PyArrow; else None."""
    pandas, arrow = nw.dependencies.get_pandas(), nw.dependencies.get_pyarrow()
    if pandas and isinstance(
        column, (pandas.Index, pandas.api.extensions.ExtensionArray)
    ):
        column = pandas.Series(column)
    if arrow and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    if not nw.dependencies.is_into_series(column):
        return None
    return nw.from_native(column, series_only=True)


def shape_of(column: Any) -> tuple[int, ...]:
    """Its shape if it has one, and else its length; () for a scalar."""
    is_sized = isinstance(column, Sized) and not isinstance(column, (str, bytes))
    shape = getattr(column, "shape", None)
    return tuple(shape) if shape is not None else (len(column),) if is_sized else ()


def read_column(name: str, column: Any) -> Data:
    """Floats have NaN in their gaps. Integers have the first value that was seen."""
    series = as_series(column)
    values, is_seen = (
        reader.read(name, column) if series is None else _read(name, series)
    )
    if is_seen.all():
        return Data(values, is_seen)
    is_float = values.dtype.kind in "fc"
    filling = np.nan if is_float else values.flat[is_seen.argmax()]
    return Data(np.where(is_seen, values, filling), is_seen)


def first_value(name: str, column: Any) -> np.ndarray:
    """A row of it that is no gap, which shows its type without reading the others."""
    if (series := as_series(column)) is not None:
        first = series.head(1)
        first = series.drop_nulls().head(1) if first.null_count() else first
        return _read(name, first).values[0] if len(first) else np.zeros(())
    if isinstance(column, list):
        column = [next((x for x in column if not reader.is_gap(x)), np.nan)]
    return np.asarray(reader.read(name, column[:1]).values)[0]


def _read(name: str, series: Any) -> Data:
    is_there = ~series.is_null().to_numpy().astype(bool)
    if not is_there.any():
        return Data(np.full(len(series), np.nan), is_there)
    present = series if is_there.all() else series.drop_nulls()
    values = present.to_numpy()
    # Categories that are numbers, such as doses, stay those numbers.
    if series.dtype in (nw.Categorical, nw.Enum) and values.dtype.kind not in "biuf":
        values = _codes(present)
    values, is_seen = reader.read(name, values)
    values = _widened(values)
    if is_there.all():
        return Data(values, is_seen)
    rows = np.cumsum(is_there) - 1
    return Data(values[rows], (is_seen[rows].T & is_there).T)


def _codes(series: Any) -> np.ndarray:
    categories = series.cat.get_categories().to_list()
    if series.implementation.is_polars() and series.dtype == nw.Categorical:
        categories = sorted(series.unique().to_list())  # as Polars itself sorts them
    places = {category: code for code, category in enumerate(categories)}
    return np.array([places[x] for x in series.to_list()], np.int64)


def _widened(values: np.ndarray) -> np.ndarray:
    """A table stores small counts in few bits, or with no sign. Sums would wrap."""
    if values.dtype.kind in "iu" and values.max(initial=0) <= np.iinfo(np.int32).max:
        return values.astype(np.int64, copy=False)
    return values
