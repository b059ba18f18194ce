"""The answers to many problems, each with its own verdict."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxuis._blocks.records import PyTree
from jaxuis._jax import trees
from jaxuis._jax.layout import Layout
from jaxuis._summaries.intervals import bounds
from jaxuis._summaries.posterior import Posterior, QuantilesAndDraws
from jaxuis._summaries.reasons import Reason, describe, in_words
from jaxuis._summaries.text import (
    coordinate_names,
    labelled_frame,
    tabulate,
    warning_lines,
)

_PROBLEMS_SHOWN, _COORDINATES_SHOWN = 6, 3  # so that a table fits a screen


class Table(NamedTuple):
    """A row for each problem. The first three have a column for each coordinate."""

    mean: np.ndarray
    error: np.ndarray
    deviation: np.ndarray
    reasons: np.ndarray
    num_replicates: np.ndarray
    cost: np.ndarray

    @property
    def faults(self) -> np.ndarray:
        """The reasons that matter to a total, whose own precision is judged instead."""
        is_harmless = np.isin(self.reasons, [Reason.IMPRECISE, Reason.OVER_BUDGET])
        return self.reasons * ~is_harmless

    @classmethod
    def blank(cls, count: int, width: int) -> "Table":
        counts = np.zeros(count, np.uint8), np.zeros(count, np.int64), np.zeros(count)
        mean, error, deviation = np.zeros((3, count, width))
        return cls(mean, error, deviation, *counts)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summaries(Posterior):
    """What `estimate_each` and `evidence_each` return. It prints as a short table.

    Every array has the problems on its first axis, in the order of `labels`.
    `summaries[label]` is one problem, without that axis. A list of labels, or a mask
    such as `is_reliable`, picks several.

    Attributes:
        labels: The groups' labels, sorted. With no groups, the table's index or the
            rows' numbers.
    """

    labels: Any
    _table: Table
    _layout: Layout
    _name: str = "value"
    _notes: tuple[str, ...] = ()
    _label_names: tuple[Any, ...] = ()  # of the columns that make a label, if several
    _posterior: QuantilesAndDraws | None = None

    @property
    def mean(self) -> PyTree:
        """The unbiased estimates, in float64. NaN where no run could be made."""
        return self._layout.as_result(self._table.mean)

    @property
    def standard_error(self) -> PyTree:
        """The Monte Carlo error of `mean`, with any that rounding adds."""
        return self._layout.as_result(self._table.error)

    @property
    def standard_deviation(self) -> PyTree:
        """The spread of f under each posterior; None for log Z."""
        return None if self._is_log_z else self._layout.as_result(self._table.deviation)

    @property
    def effective_samples(self) -> PyTree:
        """How many exact draws would give each standard error; None for log Z."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (self._table.deviation / self._table.error) ** 2
        return None if self._is_log_z else self._layout.as_result(ratio)

    @property
    def is_reliable(self) -> Any:
        """Whether each problem passed every check, and reached its precision."""
        return self._table.reasons == Reason.NONE

    @property
    def reasons(self) -> Any:
        """Each problem's fault in a few words, or "". `warnings` has the cures."""
        return in_words(self._table.reasons)

    @property
    def num_replicates(self) -> Any:
        """How many replicates each mean is the average of."""
        return self._table.num_replicates

    @property
    def cost(self) -> Any:
        """Each problem's weight evaluations, with those of its pilots."""
        return self._table.cost

    @property
    def warnings(self) -> tuple[str, ...]:
        """One for each kind of fault, with its first labels and its cure."""
        several = self._several
        return (*self._notes, *describe(several.labels, several._table.reasons))

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of the means' Monte Carlo intervals. See `credible_interval` too."""
        df = np.expand_dims(self.num_replicates - 1, -1)
        lower, upper = bounds(self._table.mean, self._table.error, level, df)
        return self._layout.as_result(lower), self._layout.as_result(upper)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each problem, indexed by label.

        A coordinate x has the columns `x` and `x monte_carlo_error` for its mean and,
        unless it is log Z, `x standard_deviation`. A quantile has such columns as
        `x 2.5%` and `x 2.5% monte_carlo_error`. Last are `is_reliable` and `reason`.
        """
        several, columns = self._several, {}
        table, posterior = several._table, several._posterior
        for i, name in enumerate(coordinate_names(self._layout, self._name)):
            columns[name] = table.mean[:, i]
            columns[f"{name} monte_carlo_error"] = table.error[:, i]
            if not self._is_log_z:
                columns[f"{name} standard_deviation"] = table.deviation[:, i]
            if posterior:
                columns |= posterior.columns(f"{name} ", i)
        columns.update(is_reliable=several.is_reliable, reason=several.reasons)
        return labelled_frame(columns, several.labels, self._label_names)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's data: one chain, with a dimension "problem".

        Each problem's `total_variation` and `reason` are coordinates along that. Any
        of the `warnings` is also raised as a Python warning.
        """
        several = self._several
        labels = several.labels
        if self._label_names:  # xarray would take a tuple for several labels
            labels = np.array([", ".join(map(str, parts)) for parts in labels])
        return several._as_arviz(self.warnings, labels, reason=several.reasons)

    def __len__(self) -> int:
        return len(self._several.labels)

    def __iter__(self) -> Iterator["Summaries"]:
        return map(self._several._rows, range(len(self)))

    def __contains__(self, label: Any) -> bool:
        return bool(self._several._places(label))

    def __getitem__(self, chosen: Any) -> "Summaries":
        several = self._several
        if isinstance(chosen, slice):
            return several._rows(chosen)
        is_one = isinstance(chosen, tuple) or not (
            isinstance(chosen, list) or np.ndim(chosen)
        )
        if not is_one and all(
            isinstance(x, (bool, np.bool_)) for x in np.asarray(chosen, object)
        ):
            return several._rows(np.arange(len(self))[np.asarray(chosen, bool)])
        places: list[int] = []
        for label in [chosen] if is_one else chosen:
            if not (own := several._places(label)):
                raise KeyError(f"No problem has the label {label!r}. See `labels`.")
            places += own
        is_one &= len(places) == 1  # an index may have a label twice
        return several._rows(places[0] if is_one else np.array(places, int))

    def __repr__(self) -> str:
        several = self._several
        names = coordinate_names(self._layout, self._name)
        shown, columns = several[:_PROBLEMS_SHOWN], slice(_COORDINATES_SHOWN)
        rows, has_names = [], names not in (["value"], ["log Z"])
        for one in shown:
            mean, error, deviation = one._table[:3]
            spread = None if self._is_log_z else deviation
            heads, *own = one._cells(mean, error, spread, columns)
            for i, cells in enumerate(own):
                label, why = ("", "") if i else (str(one.labels), one.reasons)
                rows.append([label, *[names[i]] * has_names, *cells, why])
        top = [["", *[""] * has_names, *heads, ""]] if rows else [[""]]
        lines = tabulate(top + rows, 1 + has_names)
        hidden = (
            (len(self) - _PROBLEMS_SHOWN, "problems"),
            (len(names) - _COORDINATES_SHOWN, "coordinates"),
        )
        if more := [f"{count:,} more {what}" for count, what in hidden if count > 0]:
            lines.append(f"... and {' and '.join(more)}")
        codes, counts = np.unique(several._table.reasons, return_counts=True)
        faults = [
            f"{n:,} {Reason(code).label}"
            for code, n in zip(codes, counts, strict=True)
            if code
        ]
        verdicts = f"{np.sum(self.is_reliable):,} of {len(self):,} reliable"
        lines.append(textwrap.fill("; ".join([verdicts, *faults]), 88))
        return "\n".join([*lines, *warning_lines(self.warnings)])

    @property
    def _is_log_z(self) -> bool:
        return self._name == "log Z"

    @property
    def _several(self) -> "Summaries":
        """With the problems' axis, even if there is only one."""
        if self._table.mean.ndim == 2:
            return self
        parts = self._table, self._posterior
        table, posterior = jax.tree.map(lambda x: np.asarray(x)[None], parts)
        labels = np.fromiter([self.labels], object)
        return dataclasses.replace(
            self, labels=labels, _table=table, _posterior=posterior
        )

    def _rows(self, rows: Any) -> "Summaries":
        table, posterior = trees.take((self._table, self._posterior), rows)
        return dataclasses.replace(
            self, labels=self.labels[rows], _table=table, _posterior=posterior
        )

    def _places(self, label: Any) -> list[int]:
        wanted = np.fromiter([label], object) if isinstance(label, tuple) else label
        return np.flatnonzero(self.labels == wanted).tolist()
