"""Ready proposals, and ways to fit one to a target."""

from jaxuis._blocks.sobol import quasi_uniforms
from jaxuis.proposals._annealed import annealed
from jaxuis.proposals._elliptical import normal, student_t
from jaxuis.proposals._fit import FitInfo, fit
from jaxuis.proposals._from_draws import from_draws
from jaxuis.proposals._laplace import LaplaceInfo, laplace
from jaxuis.proposals._mixture import mixture
from jaxuis.proposals._quasi import quasi_random

__all__ = [
    "FitInfo",
    "LaplaceInfo",
    "annealed",
    "fit",
    "from_draws",
    "laplace",
    "mixture",
    "normal",
    "quasi_random",
    "quasi_uniforms",
    "student_t",
]
