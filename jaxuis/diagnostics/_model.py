"""Let a density that knows its own weak points speak up."""

from typing import Any

import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr

from jaxuis._blocks.records import PyTree, TestFunction
from jaxuis._jax.closures import marks

# Stays in traced code, so that it is found inside any function that wraps the density.
_IMPROPER = "jaxuis.improper:"


def model_warnings(
    log_density: Any,
    particles: PyTree,
    log_weights: np.ndarray,
    f: TestFunction | None = None,
) -> list[str]:
    """What a NumPyro model has to say of these draws; nothing for a plain function."""
    examine = getattr(log_density, "warnings_about", None)
    return examine(particles, log_weights, f) if examine else []


def mark_improper(log_density: Array, sites: tuple[str, ...]) -> Array:
    """The same value, known to rest on the improper priors of these sites."""
    for name in sites:
        log_density = checkpoint_name(log_density, _IMPROPER + name)
    return log_density


def improper_warning(jaxpr: Jaxpr) -> list[str]:
    """A warning that names them, for whoever asks for Z."""
    found = (mark for mark in marks(jaxpr) if mark.startswith(_IMPROPER))
    sites = sorted(mark.removeprefix(_IMPROPER) for mark in found)
    if not sites:
        return []
    return [
        f"The prior of {', '.join(map(repr, sites))} is improper. So Z is no evidence: "
        "it has an arbitrary factor, unless another site supplies that prior. Use a "
        "proper prior."
    ]
