"""A user's data and labels. A column is converted only if the model reads it."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from jaxuis._jax import trees
from jaxuis._jax.closures import Closure, hoist, inputs_read
from jaxuis._jax.integers import OVERFLOW
from jaxuis._jax.trees import PyTree
from jaxuis._many import labels
from jaxuis._many.columns import first_value, read_column, shape_of
from jaxuis._many.groups import Groups, Unread, is_too_large
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.text import name_labels

_TWICE = object()  # in place of two columns with one name
_SAME_NAME = "Several columns are named {!r}. Rename or drop all but one."
_DECOY = "a column that no table has"


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """The data as they were given, and sorted into groups.

    Attributes:
        structure: That of a row, whose leaves the next three describe.
        names: A table's own for its columns, and else their paths.
        types: The shape and type of each in one row.
        left_out: For each of a table's columns that has no numbers, why not.
        index: pandas' index of the rows, or None.
    """

    structure: Any
    names: list[Hashable]
    columns: list[Any]
    types: list[Unread]
    left_out: dict[Hashable, str]
    index: Any
    sorting: labels.Sorting

    def read(self, use: Callable[[PyTree], PyTree], allow_missing: bool) -> Groups:
        """The columns that `use` reads, given one group's rows.

        With `allow_missing`, integers with gaps become floats with NaN, unless `use`
        needs them as integers. Only the gaps that it cannot see then count as such.
        """
        numbers = sorted(inputs_read(self._trace(use, self._zeros()).program.jaxpr))
        if self.left_out:
            self._refuse_optional_reads(use)
        found = {
            i: read_column(title_of(self.names[i]), self.columns[i]) for i in numbers
        }
        values = {i: column.values for i, column in found.items()}
        gaps = {i: ~column.is_seen for i, column in found.items()}
        for i in numbers if allow_missing else ():
            if gaps[i].any() and values[i].dtype.kind in "biu":
                floats = {**values, i: np.where(gaps[i], np.nan, values[i])}
                if not self._accepts(use, floats):
                    continue
                values = floats
            del gaps[i]
        return self._groups(values, list(gaps.values()))

    def read_all(self, allow_missing: bool) -> PyTree:
        """The rows, for a model that cannot be traced yet to see which it reads.

        A column that it must not read is `Unread`, with the cause as its `fault`.
        """

        def read(name: Hashable, column: Any, kind: Unread) -> Any:
            try:
                values, is_seen = read_column(title_of(name), column)
            except (TypeError, ValueError) as error:
                return dataclasses.replace(kind, fault=str(error))
            if not is_seen.all():
                if allow_missing:
                    return np.where(is_seen, values, np.nan)
                fault = f"{title_of(name)} has a gap. {Reason.MISSING_DATA.advice}"
                return dataclasses.replace(kind, fault=fault)
            if is_too_large(values).any():
                fault = f"{title_of(name)} has too large an integer. {OVERFLOW}"
                return dataclasses.replace(kind, fault=fault)
            return values

        leaves = map(read, self.names, self.columns, self.types)
        rows = jax.tree.unflatten(self.structure, leaves)
        others = {
            x: Unread((), np.dtype(float), why) for x, why in self.left_out.items()
        }
        return _as_dict(rows | others) if others else rows

    def group_weights(self, given: Any) -> np.ndarray:
        """One for each group, from a number for each row or the name of a column."""
        if isinstance(given, str):
            if given not in self.names:
                raise ValueError(
                    self.left_out.get(given, f"data has no column {given!r}.")
                )
            given = self.columns[self.names.index(given)]
        given = labels.aligned("weights", given, self.index)
        values, is_seen = read_column("weights", given)
        order, starts = self.sorting.order, self.sorting.starts
        if values.shape != order.shape:
            raise ValueError(
                f"weights needs one number for each of the {len(order):,} rows, but it "
                f"has the shape {values.shape}."
            )
        weights = np.where(is_seen, values, np.nan)[order].astype(float)
        least, most = (x.reduceat(weights, starts) for x in (np.minimum, np.maximum))
        for is_wrong, what in (
            (~((least >= 0) & (most < np.inf)), "negative, infinite or missing"),
            (least != most, "not the same for all the rows"),
            ((most == 0) & ~most.any(), "zero"),
        ):
            if is_wrong.any():
                raise ValueError(
                    f"The weight is {what} in these groups: "
                    f"{name_labels(self.sorting.labels, is_wrong)}. Give each group "
                    "one weight, of zero or more, and some a positive one. To weigh a "
                    "single row, multiply its log_likelihood."
                )
        return least

    def _groups(self, values: dict[int, np.ndarray], gaps: list[np.ndarray]) -> Groups:
        count = len(self.sorting.order)
        leaves: list[Any] = [values.get(*pair) for pair in enumerate(self.types)]
        if not values:  # something must show how many rows there are
            leaves[0] = np.zeros((count, *self.types[0].shape), self.types[0].dtype)
        has_gap = np.zeros(count, bool)
        for flags in gaps:
            has_gap |= flags.reshape(count, -1).any(axis=1)
        return Groups(
            jax.tree.unflatten(self.structure, leaves),
            {self.names[i]: column for i, column in values.items()},
            has_gap,
            self.index,
            self.sorting,
        )

    def _zeros(self, values: dict[int, np.ndarray] | None = None) -> PyTree:
        """The largest group's rows, with the types of these columns' `values`."""
        width = int(np.diff(self.sorting.starts, append=len(self.sorting.order)).max())
        types = dict(enumerate(self.types))
        types |= {i: Unread.like(column[0]) for i, column in (values or {}).items()}
        rows = (
            np.broadcast_to(x.dtype.type(), (width, *x.shape)) for x in types.values()
        )
        return jax.tree.unflatten(self.structure, rows)

    def _trace(self, use: Callable[[PyTree], PyTree], rows: PyTree) -> Closure:
        try:
            return hoist(use, rows)
        except KeyError as error:
            if not error.args or error.args[0] not in self.left_out:
                raise
            raise TypeError(self.left_out[error.args[0]]) from None

    def _accepts(self, use: Callable[..., PyTree], values: dict[int, Any]) -> bool:
        try:
            self._trace(use, self._zeros(values))
        except (TypeError, IndexError, ValueError):  # as it is used for an index
            return False
        return True

    def _refuse_optional_reads(self, use: Callable[[PyTree], PyTree]) -> None:
        """`row.get(name, default)` would quietly pass over a column that is left out.

        So offer those, and a decoy, which only a model that takes every column reads.
        """
        rows, read = self._zeros(), set()
        offered = dict.fromkeys([*self.left_out, _DECOY], np.zeros(trees.length(rows)))
        rows = _as_dict(rows | offered)
        with contextlib.suppress(Exception):  # the model may not take further columns
            paths = [path for path, _ in jax.tree.leaves_with_path(rows)]
            read = {
                paths[i][0].key for i in inputs_read(hoist(use, rows).program.jaxpr)
            }
        for name, cause in self.left_out.items():
            if name in read and _DECOY not in read:
                raise TypeError(cause)


def read_table(data: Any, groups: Any) -> Source:
    """Check `data` and `groups`, and raise at whatever would spoil every problem."""
    table = _as_columns(data)
    every = jax.tree.leaves(data if table is None else (*table.values(),), _is_column)
    if trees.is_traced((every, groups)) or trees.is_staging():
        raise TypeError(
            "This runs on the host. Under jit, vmap or grad, use integrate."
        )
    index = next((x for x in map(labels.index_of, every) if x is not None), None)

    left_out: dict[Hashable, str] = {}
    types: dict[int, Unread] = {}  # by the column's id, so that each is looked at once
    if table is not None:
        left_out = {n: why for n, x in table.items() if (why := _fault(n, x, types))}
        data = _as_dict({n: x for n, x in table.items() if n not in left_out})
    pairs, structure = jax.tree.flatten_with_path(data, _is_column)
    names = [_name(path, table is not None) for path, _ in pairs]
    columns = [column for _, column in pairs]
    lengths = {shape_of(column)[:1] for column in columns}
    if left_out and not columns:
        raise TypeError(next(iter(left_out.values())))
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.unflatten(structure, map(shape_of, columns))
        raise ValueError(
            "data needs at least one row, and the same number on the first axis of "
            f"every array, but it has the shapes {shapes}. Close over whatever all the "
            "rows share."
        )
    (count,), titles = lengths.pop(), [*map(title_of, names)]
    named = [*zip(titles, columns, strict=True)]
    each = [
        types.get(id(x)) or Unread.like(first_value(title, x)) for title, x in named
    ]
    columns = [labels.aligned(title, column, index) for title, column in named]
    sorting = _sort(groups, table or {}, index, count)
    return Source(structure, names, columns, each, left_out, index, sorting)


def read_groups(data: Any, groups: Any) -> Groups:
    """With every column that holds numbers."""
    return read_table(data, groups).read(lambda rows: rows, allow_missing=False)


def _as_columns(data: Any) -> dict[Hashable, Any] | None:
    """A table's columns by name; None if it is no table."""
    if isinstance(data, Mapping):
        return dict(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    arrow = nw.dependencies.get_pyarrow()
    if arrow and isinstance(data, arrow.RecordBatch):
        data = arrow.table(data)
    try:
        frame = nw.from_native(data, pass_through=True)
    except DuplicateError:  # Narwhals refuses these, though the model may not read them
        is_arrow = nw.dependencies.is_pyarrow_table(data)
        pairs = zip(data.column_names, data, strict=True) if is_arrow else data.items()
        table: dict[Hashable, Any] = {}
        for name, column in pairs:
            table[name] = _TWICE if name in table else column
        return table
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("data is a lazy table. Collect it first.")
    if not isinstance(frame, nw.DataFrame):
        return None
    return {name: frame.get_column(name).to_native() for name in frame.columns}


def _as_dict(columns: dict[Any, Any]) -> dict[Any, Any]:
    """JAX sorts the keys of a plain dict, which it cannot do for a mix of types."""
    try:
        sorted(columns)
    except TypeError:
        return collections.OrderedDict(columns)
    return columns


def _is_column(node: Any) -> bool:
    """A list is one, unless it is a pytree of several."""
    if not isinstance(node, list) or any(isinstance(x, Mapping) for x in node):
        return False
    return not any(map(shape_of, jax.tree.leaves(node)))


def _fault(name: Hashable, entry: Any, types: dict[int, Unread]) -> str:
    """Why this entry of a table holds no numbers; or "", with its `types` noted."""
    if entry is _TWICE:
        return _SAME_NAME.format(name)
    try:
        for column in jax.tree.leaves(entry, _is_column):
            if shape_of(column)[:1] not in [(), (0,)]:
                types[id(column)] = Unread.like(first_value(title_of(name), column))
    except Exception as error:  # each library has its own, for a type that NumPy lacks
        title = title_of(name)
        return str(error) if title in str(error) else f"{title} cannot be read: {error}"
    return ""


def _name(path: tuple[Any, ...], is_table: bool) -> Hashable:
    if is_table and len(path) == 1:
        return path[0].key
    return ("data" + jax.tree_util.keystr(path),)


def title_of(name: Any) -> str:
    is_path = isinstance(name, tuple) and len(name) == 1
    return name[0] if is_path else f"The column {name!r}"


def _sort(groups: Any, table: dict[Any, Any], index: Any, count: int) -> labels.Sorting:
    if groups is None:
        return labels.by_row(count, index)
    levels = [] if index is None else [x for x in index.names if x is not None]
    known = {**{name: index.get_level_values(name) for name in levels}, **table}
    if names := _as_names(groups, known, count):
        for name in names:
            if name not in known:
                raise ValueError(
                    f"data has no column {name!r}. Pass the names of its columns as "
                    "groups, or a label for each row."
                )
            if known[name] is _TWICE:
                raise ValueError(_SAME_NAME.format(name))
        parts = {name: known[name] for name in names}
    else:
        parts = _as_columns(groups) or {None: groups}
    matched = [labels.aligned("groups", part, index) for part in parts.values()]
    return labels.by_label(matched, tuple(parts), count)


def _as_names(groups: Any, known: dict[Any, Any], count: int) -> list[Hashable]:
    """The columns that `groups` names; none if it holds the labels themselves."""
    if isinstance(groups, (str, int)) or (
        isinstance(groups, tuple) and groups in [*known]
    ):
        return [groups]
    if not isinstance(groups, (list, tuple)):
        return []
    is_name = [isinstance(x, Hashable) and x in known for x in groups[: len(known) + 1]]
    if len(groups) != count:
        return list(groups) if any(is_name) else []
    if all(is_name) and isinstance(groups[0], str) and len(set(groups)) == count:
        raise ValueError(
            f"groups={groups} could be the names of columns, or a label for each row. "
            "Pass those columns as a table, or the labels as an array."
        )
    return []
