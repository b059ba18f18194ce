"""What a model and its data show before any integral: shapes, gaps and bad integers."""

import bisect
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, integers, trees
from jaxuis._jax.closures import hoist, inputs_read
from jaxuis._jax.layout import Layout, is_boolean
from jaxuis._jax.memory import HOST_BATCH
from jaxuis._many.groups import Groups, is_too_large
from jaxuis._many.model import Model
from jaxuis._many.tables import Source, title_of
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.text import name_labels
from jaxuis.diagnostics._model import improper_warning


class Reading(NamedTuple):
    """What a trace of a model shows.

    Attributes:
        groups: With the columns that it reads.
        layout: That of f's value; a scalar's for log Z.
        is_event: Whether each of its coordinates is boolean.
    """

    groups: Groups
    layout: Layout
    is_event: np.ndarray
    warnings: tuple[str, ...]


def read_model(model: Model, source: Source, allow_missing: bool) -> Reading:
    """Raise at a mistake that would spoil every problem."""

    def use(rows: PyTree) -> PyTree:
        return model.results(
            trees.as_jax((model.start, model.shared)), (rows, trees.length(rows))
        )

    groups = source.read(use, allow_missing)
    traced = hoist(use, groups.example(int(groups.sizes.max()))[0])
    types = traced.output_types()[bool(model.f)]
    checks.check_real(types)
    _refuse_varying_columns(model, groups)
    if not sum(leaf.size for leaf in jax.tree.leaves(types)):
        raise ValueError(f"f must return at least one number, but it gave {types}.")
    warnings = () if model.f else tuple(improper_warning(traced.program.jaxpr))
    return Reading(groups, Layout.of(types), is_boolean(types), warnings)


def columns_read(use: Callable[[PyTree], PyTree], groups: Groups) -> list[Hashable]:
    """The names of those that `use` reads, given one group's rows."""
    traced = hoist(use, groups.example(int(groups.sizes.max()))[0])
    return [[*groups.columns][i] for i in sorted(inputs_read(traced.program.jaxpr))]


def _refuse_varying_columns(model: Model, groups: Groups) -> None:
    """f gets one row for its group, so it must make no difference which."""
    item, order = groups.example(int(groups.sizes.max())), groups.sorting.order
    arguments = trees.as_jax((model.start, item, model.shared))
    for name in columns_read(lambda rows: model.value(arguments, rows), groups):
        column = groups.columns[name]
        first = column[order[groups.sorting.starts]][groups.members]
        differs = (column != first) & ((column == column) | (first == first))
        differs = differs.reshape(len(column), -1).any(axis=1)
        varies = groups.have_any(differs) & ~groups.have_any(groups.has_gap)
        if varies.any():
            raise ValueError(
                f"{title_of(name)} is read by f, but varies within these groups: "
                f"{name_labels(groups.labels, varies)}. f gets one row, which stands "
                "for its group. Add a column with each group's own value, such as its "
                "mean or its first."
            )


def check_integers(model: Model, groups: Groups, is_wanted: np.ndarray) -> np.ndarray:
    """Whether each group has an integer that wraps. Raise at an index out of range.

    Only the groups that are wanted are looked at.
    """
    overflows = np.zeros(len(groups), bool)
    for column in groups.columns.values():
        overflows |= groups.have_any(is_too_large(column))
    probes = integers.around((model.start, model.shared))
    for width, numbers in groups.by_width().items():
        example = groups.example(width)
        traced = hoist(model.results, probes[0], example)
        check = integers.IntegerCheck(traced, probes, example, HOST_BATCH)
        numbers = numbers[(is_wanted & ~overflows)[numbers] & check.is_needed]
        for start in range(0, len(numbers), HOST_BATCH):
            some = numbers[start : start + HOST_BATCH]
            lookups, wraps = check(groups.padded(some, width))
            overflows[some] |= wraps.is_faulty
            if (faulty := some[lookups.is_faulty & ~wraps.is_faulty]).size:
                raise IndexError(_out_of_range(check, groups, faulty[:1], width))
    return overflows


def refuse_faulty_rows(model: Model, groups: Groups) -> None:
    """For a total over the groups, which any one of them would spoil."""
    if (has_gaps := groups.have_any(groups.has_gap)).any():
        raise ValueError(
            "There is a missing value in these groups: "
            f"{name_labels(groups.labels, has_gaps)}. {Reason.MISSING_DATA.advice}"
        )
    if (overflows := check_integers(model, groups, ~has_gaps)).any():
        raise ValueError(
            "There is an integer too large for its bits in these groups: "
            f"{name_labels(groups.labels, overflows)}. {integers.OVERFLOW}"
        )


def _out_of_range(
    check: integers.IntegerCheck, groups: Groups, number: np.ndarray, width: int
) -> str:
    """Names the first row with which this one group goes wrong."""

    def up_to(place: int) -> integers.Faults:
        return check(groups.padded(number, width, place + 1))[0]

    places = range(groups.sizes[number[0]] - 1)
    place = bisect.bisect_left(places, True, key=lambda x: up_to(x).is_faulty[0])
    row = groups.sorting.order[groups.sorting.starts[number[0]] + place]
    return (
        f"For {groups.name_row(row)}, the model looks up {up_to(place).describe(0)}. "
        f"{integers.INDEX_CURE}"
    )
