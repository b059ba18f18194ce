"""The names that pickles refer to. Never remove one from this file.

A plain pickle holds a class as its module and its name. So that private modules can
move, ours hold only a name in this one.
"""

import copyreg
import sys
from typing import Any

from jaxuis._blocks.caveats import Caveats
from jaxuis._blocks.distributions import _Foreign
from jaxuis._blocks.records import Block, Estimate, Proposal, Status, WeightedProposal
from jaxuis._estimators.inverse_normalizer import InverseEstimate
from jaxuis._estimators.signed import SignedSample
from jaxuis._estimators.taylor import TaylorTuning
from jaxuis._hierarchy.chains import Replicates
from jaxuis._hierarchy.posterior import HierarchicalPosterior, Particles
from jaxuis._jax.layout import Layout
from jaxuis._kernels.coupled import CoupledInfo, CoupledState
from jaxuis._kernels.pimh import PIMHInfo, PIMHState
from jaxuis._runs.replicate import Interrupted
from jaxuis._summaries.bayes_factor import BayesFactor
from jaxuis._summaries.cross_validation import CrossValidation, ElpdDifference
from jaxuis._summaries.estimates import Transformed
from jaxuis._summaries.integral import Integral
from jaxuis._summaries.likelihood_fit import (
    LikelihoodFit,
    LikelihoodRatio,
    LogLikelihood,
)
from jaxuis._summaries.marginal_estimate import MarginalEstimate
from jaxuis._summaries.moments import Moments
from jaxuis._summaries.posterior import QuantilesAndDraws
from jaxuis._summaries.prediction import Prediction
from jaxuis._summaries.summaries import Summaries, Table
from jaxuis._summaries.summary import Summary
from jaxuis.diagnostics import MonteCarlo, SnisAsymptotics, WeightReport
from jaxuis.integrations._arranged import Arranged
from jaxuis.proposals import FitInfo, LaplaceInfo
from jaxuis.proposals._adaptive.modes import Mode
from jaxuis.proposals._annealing.annealed import AnnealedInfo
from jaxuis.proposals._annealing.path import Path
from jaxuis.proposals._distributions.elliptical import Diagonal, Elliptical
from jaxuis.proposals._distributions.mixture import _log_prob, _sample
from jaxuis.proposals._distributions.quasi import _quasi_sample

_CLASSES = [
    *(Estimate, InverseEstimate, SignedSample, Summary, Moments, BayesFactor, Status),
    *(Block, PIMHState, PIMHInfo, CoupledState, CoupledInfo, TaylorTuning, Interrupted),
    *(MonteCarlo, SnisAsymptotics, WeightReport, Layout, Summaries, Table, Integral),
    *(LikelihoodFit, LikelihoodRatio, LogLikelihood, CrossValidation, ElpdDifference),
    *(Proposal, WeightedProposal, Caveats, FitInfo, LaplaceInfo, AnnealedInfo, Mode),
    *(Elliptical, Diagonal, Path, _Foreign, Arranged, MarginalEstimate),
    *(QuantilesAndDraws, Transformed, Prediction),
    *(HierarchicalPosterior, Particles, Replicates),
]
_FUNCTIONS = [
    *(Elliptical.sample, Elliptical.log_prob, Diagonal.sample, Diagonal.log_prob),
    *(_sample, _log_prob, _quasi_sample, Path.draw),
]

# What formats 1 and 2 name, and is gone. This module stands in for the former ones.
Findings, _Diagonal = Caveats, Diagonal
_FORMER_FIELDS = {"_findings": "_caveats"}
_FORMER_MODULES = [
    *("_base", "_base.types", "_moments", "_summary", "proposals._layout"),
    *("proposals._elliptical", "proposals._fit", "proposals._mixture"),
]


def restore(name: str, *args: object) -> object:
    """An object of the class of this name, whose attributes the pickle then sets."""
    kind = globals()[name]
    return kind.__new__(kind, *args)


def _reduce(item: object) -> tuple[Any, ...]:
    name = type(item).__name__
    if isinstance(item, Status):
        return restore, (name, int(item))
    if isinstance(item, tuple):
        return restore, (name, *item)
    return restore, (name, *getattr(item, "args", ())), item.__getstate__()


def _set_state(proposal: object, state: dict[str, Any]) -> None:
    vars(proposal).update({_FORMER_FIELDS.get(k, k): v for k, v in state.items()})


def pin_names() -> None:
    """Make new pickles use the lasting names, and old ones find their classes."""
    for kind in _CLASSES:
        copyreg.pickle(kind, _reduce)
    for function in _FUNCTIONS:  # unlike a class, it knows its source file regardless
        function.__module__ = __name__
        # Old protocols would reach a dotted name through its class, and so name that.
        function.__qualname__ = function.__qualname__.replace(".", "_")
        globals()[function.__qualname__] = function
    for kind in (Proposal, WeightedProposal):
        kind.__setstate__ = _set_state  # type: ignore[union-attr]
    for module in _FORMER_MODULES:
        sys.modules[f"jaxuis.{module}"] = sys.modules[__name__]
