"""Let a density that knows its own weak points speak up."""

import abc
from typing import Any

import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr

from jaxuis._blocks.records import PyTree, TestFunction
from jaxuis._jax.closures import marks
from jaxuis._jax.memory import HostMap

# Stays in traced code, so that it is found inside any function that wraps the density.
_IMPROPER = "jaxuis.improper:"


class CheckedDensity(abc.ABC):
    """A density that can judge a pilot's draws, as that of a NumPyro model can."""

    @abc.abstractmethod
    def warnings_about(
        self, particles: PyTree, log_weights: np.ndarray, f: TestFunction | None
    ) -> list[str]:
        """Reasons to distrust the mean of f."""

    @abc.abstractmethod
    def warnings_about_draws(
        self, particles: PyTree, log_weights: np.ndarray, log_prob: HostMap
    ) -> list[str]:
        """Reasons to distrust a proposal that was fitted to another sampler's draws."""


def model_warnings(
    log_density: Any,
    particles: PyTree,
    log_weights: np.ndarray,
    f: TestFunction | None = None,
) -> list[str]:
    """What a `CheckedDensity` has to say of these draws; nothing for any other."""
    if not isinstance(log_density, CheckedDensity):
        return []
    return log_density.warnings_about(particles, log_weights, f)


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
