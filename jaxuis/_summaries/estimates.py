"""Estimates with a covariance: those of a fit, or any function of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks
from jaxuis._jax.layout import Layout
from jaxuis._optional import require
from jaxuis._summaries.intervals import bounds
from jaxuis._summaries.text import (
    MAX_ROWS,
    coordinate_names,
    number_format,
    tabulate,
    warning_lines,
)


class Estimates:
    """What `LikelihoodFit` and `Transformed` share."""

    covariance: np.ndarray
    warnings: tuple[str, ...]
    _params: np.ndarray
    _monte_carlo_error: np.ndarray
    _layout: Layout
    _bounds: np.ndarray | None = None  # the lower ones, and then the upper
    _is_fixed: np.ndarray | None = None

    @property
    def params(self) -> PyTree:
        """The estimates."""
        return self._layout.as_result(self._params)

    @property
    def standard_error(self) -> PyTree:
        """Their error over the data: NaN where there is no peak, and 0 if fixed."""
        return self._layout.as_result(self._errors)

    @property
    def monte_carlo_error(self) -> PyTree:
        """How far they may be from the exact maximum, as a standard deviation."""
        return self._layout.as_result(self._monte_carlo_error)

    @property
    def names(self) -> list[str]:
        """Of each coordinate of `params`."""
        return coordinate_names(self._layout, "value")

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of Wald intervals.

        That of a constrained parameter is taken on the log or the logit scale.
        """
        lower, upper = map(self._layout.as_result, self._ends(level))
        return lower, upper

    def transform(self, fn: Callable[[PyTree], PyTree]) -> "Transformed":
        """`fn(params)`, which may be any pytree, with errors by the delta method.

        Its intervals are symmetric. For a monotone function of one parameter, such as
        an odds ratio, it is usually better to apply that to the ends of an interval.
        """

        def flat(vector: Array) -> tuple[Array, Any]:
            value = fn(self._layout.unflatten(vector))
            checks.check_real(value := jax.tree.map(jnp.asarray, value))
            vector = Layout.of(value).flatten(value).astype(vector.dtype)
            return vector, (vector, Layout.of(value))

        with jax.enable_x64():
            both = jax.jit(jax.jacrev(flat, has_aux=True))(self._params.astype(float))
        jacobian, (values, layout) = jax.tree.map(np.array, both)
        errors = carried_over(jacobian, self.covariance, self._monte_carlo_error)
        return Transformed(errors[0], self.warnings, values, errors[1], layout)

    def to_dataframe(self, *, test_against: float | None = None) -> Any:
        """A pandas DataFrame with a row for each parameter, and its 95% interval.

        With `test_against`, it also has the `z` and `p_value` of Wald's test that each
        parameter has that value. For the log of a scale, 0 tests a scale of 1.
        """
        columns = self._columns
        if test_against is not None:
            errors = np.where(self._errors > 0, self._errors, np.nan)
            z = (self._params - test_against) / errors
            columns |= {"z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
        return require("pandas").DataFrame(columns, index=self.names)

    def _lines(self) -> list[str]:
        rows = [["", "estimate", "std. error", "2.5%", "97.5%", "MC error"]]
        for name, x, error, *ends, noise in zip(
            self.names[:MAX_ROWS], *self._columns.values(), strict=False
        ):
            digits = number_format(x, error / 10)
            cells = [f"{number:{digits}}" for number in (x, error, *ends)]
            if self._is_fixed is not None and self._is_fixed[len(rows) - 1]:
                rows.append([name, cells[0], "fixed", "", "", ""])
            else:
                rows.append([name, *cells, f"{noise:.1g}"])
        hidden = len(self._params) - MAX_ROWS
        return tabulate(rows) + [f"... and {hidden:,} more parameters"] * (hidden > 0)

    @np.errstate(all="ignore")
    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        x, plain = self._params, bounds(self._params, self._errors, level)
        if self._bounds is None:
            return plain
        # One over the room on each side, which is zero where there is no bound.
        below, above = 1 / abs(self._bounds - x)

        def curved(end: np.ndarray) -> np.ndarray:
            step = (end - x) * special.exprel(
                np.minimum((end - x) * (below + above), 500)
            )
            return np.where(end == x, x, x + step / (1 + above * step))

        return curved(plain[0]), curved(plain[1])

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        lower, upper = self._ends(0.95)
        return {
            "estimate": self._params,
            "standard_error": self._errors,
            "lower": lower,
            "upper": upper,
            "monte_carlo_error": self._monte_carlo_error,
        }


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transformed(Estimates):
    """What `LikelihoodFit.transform` returns. It prints as a regression table.

    Attributes:
        covariance: By the delta method, in the order of `names`.
        warnings: Those of the fit.
    """

    covariance: np.ndarray
    warnings: tuple[str, ...]
    _params: np.ndarray
    _monte_carlo_error: np.ndarray
    _layout: Layout

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), *warning_lines(self.warnings)])


def carried_over(
    jacobian: np.ndarray, covariance: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The delta method's covariance, and a bound on some other, correlated errors.

    Only what moves with a parameter that has no variance, or no error, gets NaN.
    """
    variances = np.diag(covariance)
    jacobian = np.where(variances == 0, 0, jacobian)
    is_lost = np.any((jacobian != 0) & np.isnan(variances), axis=-1, keepdims=True)
    jacobian = np.where(is_lost, np.nan, jacobian)
    found = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    return found, np.sum(abs(jacobian) * errors, axis=-1, where=jacobian != 0)
