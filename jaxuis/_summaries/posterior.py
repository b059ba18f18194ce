"""A posterior's quantiles and draws, as results hold them."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks
from jaxuis._jax.layout import Layout
from jaxuis._optional import require
from jaxuis._summaries.text import leaf_names, number_format


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QuantilesAndDraws:
    """Arrays have any problems first, then the level or draw, and the coordinate."""

    quantiles: np.ndarray
    errors: np.ndarray
    draws: np.ndarray
    total_variation: np.ndarray
    levels: tuple[float, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(
        cls, count: int, width: int, levels: tuple[float, ...], num_draws: int
    ) -> "QuantilesAndDraws":
        quantiles, errors = np.zeros((2, count, len(levels), width))
        draws = np.zeros(
            (count, num_draws, width), jax.dtypes.canonicalize_dtype(float)
        )
        return cls(quantiles, errors, draws, np.zeros(count), levels)

    def columns(self, prefix: str, coordinate: Any) -> dict[str, np.ndarray]:
        """For a DataFrame, with each quantile beside its error."""
        columns = {}
        for i, level in enumerate(self.levels):
            name = prefix + percent(level)
            columns[name] = self.quantiles[..., i, coordinate]
            columns[f"{name} monte_carlo_error"] = self.errors[..., i, coordinate]
        return columns


def read_levels(quantiles: Any) -> tuple[float, ...]:
    """The levels of the option `quantiles`."""
    levels = np.atleast_1d(quantiles)
    if levels.ndim > 1 or levels.dtype.kind not in "fiu":
        raise TypeError(
            f"quantiles takes levels, such as (0.025, 0.5, 0.975), not {quantiles!r}."
        )
    return tuple(checks.check_probability("A quantile's level", x) for x in levels)


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


class Posterior:
    """What `Summary` and `Summaries` share."""

    _layout: Layout
    _name: str
    _posterior: QuantilesAndDraws | None

    @property
    def levels(self) -> tuple[float, ...]:
        """Those of `quantiles`, in the order in which they were asked for."""
        return self._posterior.levels if self._posterior else ()

    @property
    def quantiles(self) -> PyTree:
        """Those of f under the posterior, with an axis for the level.

        They invert an unbiased distribution function, and are not themselves unbiased.
        """
        return self._layout.as_result(self._with_levels().quantiles)

    @property
    def quantile_errors(self) -> PyTree:
        """Their Monte Carlo errors."""
        return self._layout.as_result(self._with_levels().errors)

    @property
    def draws(self) -> PyTree:
        """Values of f along a PIMH chain, with an axis for the draw."""
        return self._layout.as_result(self._with_draws().draws)

    @property
    def total_variation(self) -> Any:
        """The paper's bound on the distance of each draw's law from the posterior.

        It is estimated from the blocks that the chain met, so it is never below one
        over their number, and cannot show a mode that the proposal misses.
        """
        return self._with_draws().total_variation[()]

    def credible_interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of the equal-tailed interval that holds this much of the posterior.

        Both must be among the `quantiles` that were asked for.
        """
        tail = (1 - checks.check_probability("level", level)) / 2
        ends = [np.flatnonzero(np.isclose(self.levels, x)) for x in (tail, 1 - tail)]
        if not all(x.size for x in ends):
            raise ValueError(
                f"A {percent(level)} credible interval needs two quantiles that this "
                f"result lacks. Pass quantiles=({tail:.6g}, {1 - tail:.6g}) to the "
                "call that made it."
            )
        quantiles = self._with_levels().quantiles
        lower, upper = (self._layout.as_result(quantiles[..., x[0], :]) for x in ends)
        return lower, upper

    def _cells(
        self, mean: Any, error: Any, deviation: Any, shown: slice
    ) -> list[list[str]]:
        """The heads of one problem's table, and a row for each coordinate shown."""
        # Each head, with its numbers and the errors that say how many digits count.
        columns = {"mean": (mean, error)}
        if deviation is not None:
            columns["sd"] = deviation, deviation / 10
        for i, level in enumerate(self.levels):
            found = self._with_levels()
            value, own = found.quantiles[i], found.errors[i]
            is_exact = own < 1e-6 * np.fmax(abs(value), deviation)  # as at an atom
            columns[percent(level)] = value, 10 * own * ~is_exact
        rows = [
            [format(x[i], number_format(x[i], e[i])) for x, e in columns.values()]
            + [f"{error[i]:.2g}"]
            for i in range(len(mean))[shown]
        ]
        return [[*columns, "MC error of mean"], *rows]

    def _as_arviz(
        self, notes: Sequence[str], labels: np.ndarray | None = None, **stats: Any
    ) -> Any:
        """One chain. With `labels`, every variable has the dimension "problem"."""
        arviz, xarray, found = require("arviz"), require("xarray"), self._with_draws()
        own = [] if labels is None else ["problem"]
        draws = self._layout.unflatten(np.moveaxis(found.draws, -2, 0)[None])
        variables = {
            name: (["chain", "draw", *own, *_axes(name, x.ndim - 2 - len(own))], x)
            for name, x in zip(
                leaf_names(self._layout, self._name),
                jax.tree.leaves(draws),
                strict=True,
            )
        }
        stats = {"total_variation": found.total_variation, **stats}
        places = {"chain": [0], "draw": np.arange(found.draws.shape[-2])}
        places |= dict.fromkeys(own, labels)
        places |= {name: (own, x) for name, x in stats.items()}
        posterior = xarray.Dataset(variables, places, {"warnings": " ".join(notes)})
        for note in notes:
            warnings.warn(note, stacklevel=3)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xarray.DataTree.from_dict({"posterior": posterior})

    def _with_levels(self) -> QuantilesAndDraws:
        if not (self._posterior and self.levels):
            raise ValueError(_LACKING.format("quantiles", "quantiles=(0.025, 0.975)"))
        return self._posterior

    def _with_draws(self) -> QuantilesAndDraws:
        if not (self._posterior and self._posterior.draws.shape[-2]):
            raise ValueError(_LACKING.format("draws", "num_draws=1000"))
        return self._posterior


_LACKING = "This result has no {}. Pass, say, {} to the call that made it."


def _axes(name: str, count: int) -> list[str]:
    return [f"{name}_dim_{i}" for i in range(count)]
