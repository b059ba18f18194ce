"""What a fit predicts for some rows."""

import dataclasses
from typing import Any

import numpy as np

from jaxuis._blocks.records import PyTree
from jaxuis._summaries.intervals import bounds
from jaxuis._summaries.summaries import Summaries
from jaxuis._summaries.text import (
    coordinate_names,
    labelled_frame,
    number_format,
    tabulate,
    warning_lines,
)

_ROWS_SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What `LikelihoodFit.predict` returns. Arrays have the rows first, in their order.

    Attributes:
        is_new_group: Whether each row was averaged over the prior, since the fit does
            not know its group.
    """

    is_new_group: np.ndarray
    _rows: Summaries
    _errors: np.ndarray
    _notes: tuple[str, ...] = ()

    @property
    def mean(self) -> PyTree:
        """The average of `fn` over x, at the estimates."""
        return self._rows.mean

    @property
    def standard_error(self) -> PyTree:
        """The error of that average: that of `params`, with that of Monte Carlo."""
        return self._rows._layout.as_result(self._errors)

    @property
    def monte_carlo_error(self) -> PyTree:
        """The latter alone."""
        return self._rows.standard_error

    @property
    def standard_deviation(self) -> PyTree:
        """The spread of `fn` over x, which `standard_error` does not include."""
        return self._rows.standard_deviation

    @property
    def is_reliable(self) -> np.ndarray:
        """Whether each row's integral passed every check."""
        return self._rows.is_reliable

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the fit, and those of the rows."""
        return (*self._notes, *self._rows.warnings)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of Wald intervals for `mean`."""
        ends = bounds(self._rows._table.mean, self._errors, level)
        lower, upper = map(self._rows._layout.as_result, ends)
        return lower, upper

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the index of the data.

        A coordinate x has the columns `x`, `x standard_error`, `x standard_deviation`
        and `x monte_carlo_error`. Last are `is_new_group`, `is_reliable` and `reason`.
        """
        rows, columns = self._rows, {}
        endings = "", " standard_error", " standard_deviation", " monte_carlo_error"
        for i, name in enumerate(coordinate_names(rows._layout, "value")):
            for ending, array in zip(endings, self._columns, strict=True):
                columns[name + ending] = array[:, i]
        columns.update(is_new_group=self.is_new_group, is_reliable=rows.is_reliable)
        columns.update(reason=rows.reasons)
        return labelled_frame(columns, rows.labels, rows._label_names)

    def __repr__(self) -> str:
        names = coordinate_names(self._rows._layout, "value")
        rows = [["", "", "mean", "std. error", "sd over x", "MC error"]]
        for number in range(min(count := self._errors.size, _ROWS_SHOWN)):
            i, k = divmod(number, len(names))
            mean, error, spread, noise = (x[i, k] for x in self._columns)
            cells = (f"{x:{number_format(mean, error)}}" for x in (mean, error, spread))
            label, name = str(self._rows.labels[i]), names[k] * (names != ["value"])
            rows.append([label, name, *cells, f"{noise:.1g}"])
        lines = tabulate(rows, 2)
        lines += [f"... and {count - _ROWS_SHOWN:,} more"] * (count > _ROWS_SHOWN)
        lines.append(
            f"Averaged over the prior: {self.is_new_group.sum():,} of "
            f"{len(self._rows):,} rows"
        )
        return "\n".join([*lines, *warning_lines(self.warnings)])

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        table = self._rows._table
        return table.mean, self._errors, table.deviation, table.error
