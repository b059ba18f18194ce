"""Say so if rounding moves an answer by more than its standard error."""

import jax
import numpy as np

from jaxuis._inference.in_float64 import SURE, measure_rounding
from jaxuis._inference.pilot import Pilot
from jaxuis._jax.widening import unless_no_float64
from jaxuis._summaries.text import name_coordinates
from jaxuis.diagnostics._rounding import SWAMPED, Rounding

# If the log weights' errors have this spread, one draw takes all the true weight.
_UNMEASURABLE = 3
_CURE = (
    'Use float64: jax.config.update("jax_enable_x64", True). Or centre the data, and '
    "drop large terms that cancel."
)


@np.errstate(all="ignore")
def rounding_warning(
    rng: np.random.Generator, pilot: Pilot, standard_error: np.ndarray, of_log_z: bool
) -> list[str]:
    """A warning with the error's measured size; none if it does not matter."""
    arrays = jax.tree.leaves((pilot.log_weights, pilot.particles))
    found = None
    if arrays[0].dtype != np.float64 or any(x.dtype == np.float32 for x in arrays):
        with unless_no_float64():
            found = measure_rounding(rng, pilot, standard_error, of_log_z)
    if found is None:
        return _from_size_alone(pilot, standard_error, of_log_z)
    size = np.abs(found.error)
    matters = size > np.maximum(standard_error, SURE * found.noise)
    matters |= (found.noise > 2 * standard_error) | found.is_swamped
    if not matters.any():
        return []
    sizes = np.maximum(size, found.noise) / standard_error
    worst = int(np.argmax(np.where(matters, np.nan_to_num(sizes), -1)))
    what = "log Z"
    if not of_log_z:
        is_worst = np.arange(len(matters)) == worst
        what = f"the mean of {name_coordinates(pilot.layout, is_worst)}"
    text = _describe(found, worst, what, standard_error[worst])
    if (others := matters.sum() - 1) and not found.is_swamped:
        text += f" {others:,} more of the means are off by more than their errors."
    return [f"{text} {_CURE}"]


def _describe(found: Rounding, i: int, what: str, standard_error: float) -> str:
    if found.spread > _UNMEASURABLE:
        return (
            f"float32 is far too coarse here: the log weights are off by "
            f"{found.spread:.2g} either way, as float64 shows, so {what} means nothing."
        )
    error, noise = abs(found.error[i]), found.noise[i]
    size = (
        f"about {error:.2g}" if error > 2 * noise else f"up to {error + 2 * noise:.2g}"
    )
    text = (
        f"float32 rounds {what} by {size}, as float64 shows, and its standard error is "
        f"{standard_error:.2g}."
    )
    if found.is_swamped:
        text += f" The log weights are off by {found.spread:.2g} either way."
    return text


def _from_size_alone(
    pilot: Pilot, standard_error: np.ndarray, of_log_z: bool
) -> list[str]:
    """With nothing finer to compare with, only the last digit's rounding is known."""
    dtype = pilot.log_weights.dtype
    rounding = abs(pilot.log_z) * float(np.finfo(dtype).eps) / 2
    if rounding <= (max(standard_error[0], 1e-6) if of_log_z else SWAMPED):
        return []
    cure = "Drop constant terms from it." if dtype == np.float64 else _CURE
    return [
        f"log_density is so large that {dtype} rounds it by about {rounding:.1g}. "
        + cure
    ]
