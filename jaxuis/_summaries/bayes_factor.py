"""The ratio of two evidences."""

import dataclasses
import math

import numpy as np

from jaxuis._summaries.intervals import bounds


@dataclasses.dataclass(frozen=True)
class BayesFactor:
    """How many times more probable the data are under one model than under another.

    Attributes:
        log_value: Its logarithm, estimated without bias.
        standard_error: That of `log_value`; roughly, the relative error of `value`.
        warnings: Those of both summaries.
    """

    log_value: float
    standard_error: float
    warnings: tuple[str, ...]

    @property
    def value(self) -> float:
        """The factor itself."""
        return _exp(self.log_value)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for `value`."""
        lower, upper = bounds(self.log_value, self.standard_error, level)
        return _exp(lower), _exp(upper)

    def __str__(self) -> str:
        error = self.standard_error
        decimals = max(1 - math.floor(math.log10(error)), 0) if error > 0 else 6
        line = (
            f"Bayes factor {self.value:.4g}; its log is {self.log_value:.{decimals}f}, "
            f"with standard error {error:.2g}"
        )
        return "\n".join([line, *(f"Warning: {text}" for text in self.warnings)])


def _exp(log_value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(log_value))
