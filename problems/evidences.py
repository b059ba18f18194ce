"""Regressions on real data whose log Z is known."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from problems import models


class Problem(NamedTuple):
    log_density: Callable
    start: Any
    log_z: float
    log_z_error: float
    prior_scale: float = math.nan  # of a normal prior, from which SMC starts


def radiata(number):
    truths = -310.1282855, -301.7046021  # the closed form of a conjugate prior
    start = {"a": 3000.0, "b": 185.0, "log_tau": -11.0}
    return Problem(models.radiata_pine("xz"[number]), start, truths[number], 0)


PROBLEMS = {
    "pima": lambda: Problem(models.pima(), jnp.zeros(5), -257.2326, 1e-4, 10.0),
    "radiata_x": lambda: radiata(0),
    "radiata_z": lambda: radiata(1),
    "german_credit": lambda: Problem(
        *models.logistic("german_credit"), -529.178, 1e-3, 1.0
    ),
    "sonar": lambda: Problem(*models.logistic("sonar"), -108.387, 3e-3, 1.0),
}
