"""What `integrate` returns."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import Proposal, PyTree
from jaxuis._jax import trees
from jaxuis._jax.layout import Layout, as_rows
from jaxuis._summaries.reasons import Reason, describe
from jaxuis._summaries.text import (
    MAX_ROWS,
    coordinate_names,
    number_format,
    tabulate,
    warning_lines,
)

ADVICE = {
    Reason.MANY_MODES: (
        "There are more modes than components, so the answers may be biased. Raise "
        "num_components, or remove the model's symmetries."
    ),
    Reason.POOR_WEIGHTS: (
        "The weights are too uneven for a run of this size, so the errors cannot be "
        "trusted. Raise num_components to 4 or 16, or reparametrise the model."
    ),
    Reason.HEAVY_TAIL: f"{Reason.HEAVY_TAIL.advice} Or raise num_components.",
    Reason.SLOW_CHAINS: (
        "The chains were slow to meet, because of large weights that the pilot missed. "
        "Raise num_components, or reparametrise the model."
    ),
}


class Integral(NamedTuple):
    """One problem's answers and verdict, or under `vmap` a batch of them.

    It is a pytree of arrays, and prints as a table.

    Attributes:
        mean: An unbiased estimate of E[f], shaped like f's value.
        standard_error: Its Monte Carlo error; NaN if there is one replicate.
        standard_deviation: The spread of f under the target.
        log_z: An unbiased estimate of the log of the density's integral.
        log_z_error: Its Monte Carlo error; NaN if there is one replicate.
        is_reliable: Whether every check was passed.
        reason: The first fault, as the number of a `Reason`; 0 if there is none.
        proposal: The adapted mixture. A later call can start from it.
    """

    mean: PyTree
    standard_error: PyTree
    standard_deviation: PyTree
    log_z: Array
    log_z_error: Array
    is_reliable: Array
    reason: Array
    proposal: Proposal

    @property
    def warnings(self) -> tuple[str, ...]:
        """One for each kind of fault, with its cure. Read it outside `jit`."""
        reasons = np.ravel(self.reason)
        if np.ndim(self.reason):
            return tuple(describe(np.arange(len(reasons)), reasons, ADVICE))
        faults = map(Reason, reasons[reasons != 0])
        return tuple(f'"{x.label}". {ADVICE.get(x, x.advice)}' for x in faults)

    def __repr__(self) -> str:
        if trees.is_traced(self) or not isinstance(
            self.reason, (jax.Array, np.ndarray)
        ):
            return f"Integral({self._asdict()})"
        if shape := self.reason.shape:
            reliable = f"{np.sum(self.is_reliable):,} of {self.reason.size:,} reliable"
            lines = [f"A batch of integrals, of shape {shape}: {reliable}"]
        else:
            lines = self._table()
        return "\n".join([*lines, *warning_lines(self.warnings)])

    def _table(self) -> list[str]:
        names = coordinate_names(Layout.of(self.mean), "value")
        columns = (as_rows(x, 1)[0] for x in self[:3])
        entries = [*zip(names, *columns, strict=True)][:MAX_ROWS]
        entries.append(("log Z", float(self.log_z), float(self.log_z_error), None))
        rows = [["", "mean", "MC error", "std. deviation"]]
        for name, mean, error, spread in entries:
            cells = f"{mean:{number_format(mean, error)}}", f"{error:.2g}"
            rows.append([name, *cells, "" if spread is None else f"{spread:.3g}"])
        hidden = len(names) - MAX_ROWS
        return tabulate(rows) + [f"... and {hidden:,} more coordinates"] * (hidden > 0)
