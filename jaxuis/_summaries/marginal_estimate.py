"""What a call of a `Marginal` returns."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._jax import trees
from jaxuis._summaries.integral import ADVICE
from jaxuis._summaries.reasons import describe
from jaxuis._summaries.text import number_format, warning_lines


class MarginalEstimate(NamedTuple):
    """The log likelihood of all the groups, and a verdict on each one that was used.

    Attributes:
        value: An unbiased estimate of Σ weight × log Z. It is NaN if a group has no
            answer.
        standard_error: Its Monte Carlo error, with that of a minibatch.
        is_reliable: Whether each group passed every check.
        reason: Each one's first fault, as the number of a `Reason`; 0 if it has none.
        groups: Their numbers, which count from 0 in the order of the sorted labels.
    """

    value: Array
    standard_error: Array
    is_reliable: Array
    reason: Array
    groups: Array

    @property
    def warnings(self) -> tuple[str, ...]:
        """One for each kind of fault, with its cure. Read it outside `jit`."""
        return tuple(describe(np.ravel(self.groups), np.ravel(self.reason), ADVICE))

    def __repr__(self) -> str:
        is_number = isinstance(self.value, (jax.Array, np.ndarray))
        if trees.is_traced(self) or not is_number or self.value.ndim:
            return f"MarginalEstimate({self._asdict()})"
        value, error = float(self.value), float(self.standard_error)
        first = (
            f"Log likelihood {value:{number_format(value, error)}} ± {error:.2g}; "
            f"{np.sum(self.is_reliable):,} of {self.reason.size:,} groups reliable"
        )
        return "\n".join([first, *warning_lines(self.warnings)])
