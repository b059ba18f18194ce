"""The result of leave-one-out cross-validation, and the difference of two."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxuis._optional import require
from jaxuis._summaries.digests import FoldDigests, pair_folds
from jaxuis._summaries.reasons import Reason, describe, in_words
from jaxuis._summaries.text import labelled_frame, tabulate, warning_lines

_ADVICE = {
    Reason.IMPROPER: (
        "Without these rows the posterior is improper, and predicts nothing for them. "
        "Use a proper prior."
    ),
    Reason.OVER_BUDGET: (
        "These are hard folds beyond max_hard_folds, so they have only the shared "
        "run's value. Raise it."
    ),
}


class ElpdDifference(NamedTuple):
    """How much better one model predicts than another.

    Attributes:
        elpd: Above zero if the first is better.
        standard_error: Over the data, from the folds' paired differences.
        monte_carlo_error: If the two had different keys.
        warnings: Those of both, and any about the pair.
    """

    elpd: float
    standard_error: float
    monte_carlo_error: float
    warnings: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """What `leave_one_out` returns. It prints as a table.

    Every array has the folds on its first axis, in the order of `labels`.

    Attributes:
        labels: The groups' labels, sorted. With no groups, the table's index or the
            rows' numbers.
        pointwise: Each fold's log predictive density, given the others.
        pointwise_error: Its Monte Carlo error.
        monte_carlo_error: That of `elpd`.
        effective_parameters: How much better the model fits the rows that it has seen.
            Others call it p_loo.
        is_hard: Whether the shared run would not do for each fold.
        num_missing: The rows that were missing or masked.
    """

    labels: np.ndarray
    pointwise: np.ndarray
    pointwise_error: np.ndarray
    monte_carlo_error: float
    effective_parameters: float
    is_hard: np.ndarray
    num_missing: int
    _reasons: np.ndarray
    _notes: tuple[str, ...]
    _is_spoilt: bool = False  # by a fault of the whole posterior, which a note names
    _label_names: tuple[Any, ...] = ()  # of the columns that make a label, if several
    _digests: FoldDigests | None = None  # older results have none

    @property
    def elpd(self) -> float:
        """The expected log predictive density, `pointwise` summed. Higher is better."""
        return float(self.pointwise.sum())

    @property
    def standard_error(self) -> float:
        """That of `elpd`, over the data."""
        return _error_of_sum(self.pointwise)

    @property
    def is_reliable(self) -> np.ndarray:
        """Whether each fold passed every check."""
        return self._reasons == Reason.NONE

    @property
    def reasons(self) -> np.ndarray:
        """Each fold's fault in a few words, or ""."""
        return in_words(self._reasons)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Empty if all is well."""
        named = [] if self._is_spoilt else describe(self.labels, self._reasons, _ADVICE)
        return (
            *self._notes,
            *(f"The total cannot be trusted, for these folds: {x}" for x in named),
        )

    def compare(self, other: "CrossValidation") -> ElpdDifference:
        """This model's `elpd` less the other's, fold by fold.

        It raises unless both scored the same rows, with the same values in the columns
        that both models read.
        """
        places, doubts = self._pair(other)
        gaps = self.pointwise - other.pointwise[places]
        error = math.hypot(self.monte_carlo_error, other.monte_carlo_error)
        return ElpdDifference(
            float(gaps.sum()),
            _error_of_sum(gaps),
            error,
            (*self.warnings, *other.warnings, *doubts),
        )

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each fold, indexed by label."""
        columns = {
            "elpd": self.pointwise,
            "monte_carlo_error": self.pointwise_error,
            "is_hard": self.is_hard,
            "is_reliable": self.is_reliable,
            "reason": self.reasons,
        }
        return labelled_frame(columns, self.labels, self._label_names)

    def to_arviz(self) -> Any:
        """ArviZ's `ELPDData`, which `arviz.compare` takes.

        That pairs folds by position, so it raises unless two of ours have the same rows
        in the same order. No Pareto k was needed. In its place is 0 for a reliable
        fold, and else 1.
        """
        arviz, as_array = require("arviz"), require("xarray").DataArray
        pointwise, pareto_k = (
            as_array(x, dims="fold") for x in (self.pointwise, 1.0 * ~self.is_reliable)
        )
        fields = {
            "se": self.standard_error,
            "p_loo": self.effective_parameters,
            "n_samples": 0,
            "n_data_points": len(self.labels),
            "warning": bool(self.warnings),
            "loo_i": pointwise,
            "pareto_k": pareto_k,
            "scale": _Checked("log", self),
            "good_k": 0.7,
        }
        if arviz.__version__.startswith("0."):
            return arviz.ELPDData(
                [self.elpd, *fields.values()], index=["elpd_loo", *fields]
            )
        fields["p"], fields["elpd_i"] = fields.pop("p_loo"), fields.pop("loo_i")
        kind = _Checked("loo", self)
        if hasattr(arviz, "ELPDDataLOO"):
            found = arviz.ELPDDataLOO(elpd=self.elpd, **fields)
            found._kind = kind  # what its read-only `kind` returns
            return found
        return require("arviz_stats.utils").ELPDData(kind, self.elpd, **fields)

    def _pair(self, other: "CrossValidation") -> tuple[np.ndarray, tuple[str, ...]]:
        """The place of each fold among the other's, and any doubts about the pair."""
        if not isinstance(other, CrossValidation):
            raise TypeError(
                f"Pass another result of leave_one_out, not a {type(other).__name__}."
            )
        return pair_folds(self.labels, self._digests, other.labels, other._digests)

    def __repr__(self) -> str:
        errors = f"{self.standard_error:.2f}", f"{self.monte_carlo_error:.2g}"
        rows = [
            ["", "estimate", "std. error", "MC error"],
            ["elpd", f"{self.elpd:.2f}", *errors],
            ["effective parameters", f"{self.effective_parameters:.1f}", "", ""],
        ]
        counts = f"{len(self.labels):,} folds: {self.is_hard.sum():,} hard, "
        counts += f"{self.is_reliable.sum():,} reliable"
        counts += f"; {self.num_missing:,} missing rows left out" * bool(
            self.num_missing
        )
        return "\n".join([*tabulate(rows), counts, *warning_lines(self.warnings)])


class _Checked(str):
    """A word in ArviZ's record, which checks the rows when it meets another's.

    `arviz.compare` has no hook for that. But it does compare its arguments' `scale`,
    or from version 1 on their `kind`.
    """

    result: CrossValidation

    def __new__(cls, word: str, result: CrossValidation) -> "_Checked":
        checked = super().__new__(cls, word)
        checked.result = result
        return checked

    def __eq__(self, other: object) -> bool:
        if isinstance(other, _Checked):
            places, doubts = self.result._pair(other.result)
            if np.any(places != np.arange(len(places))):
                raise ValueError(
                    "The two have the same rows in different orders, and ArviZ pairs "
                    "them by position. Use their own compare, or sort the tables alike."
                )
            for doubt in doubts:
                warnings.warn(doubt, stacklevel=2)
        return isinstance(other, str) and str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __deepcopy__(self, _: Any) -> "_Checked":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    __hash__ = str.__hash__


def _error_of_sum(terms: np.ndarray) -> float:
    """As ArviZ has it, with n and not n - 1 in the variance."""
    return math.sqrt(len(terms) * np.var(terms))
