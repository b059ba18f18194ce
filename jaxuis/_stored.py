"""The names that pickles refer to. Never remove one from this file.

A pickle holds a class as its module and its name. So that private modules can move,
each stored class is given a home that will not: its public module, or else this one.
"""

import sys
from typing import Any

from jaxuis._blocks.distributions import _Foreign
from jaxuis._blocks.findings import Findings
from jaxuis._blocks.records import Block, Estimate, Proposal, Status, WeightedProposal
from jaxuis._estimators.inverse_normalizer import InverseEstimate
from jaxuis._estimators.signed import SignedSample
from jaxuis._estimators.taylor import TaylorTuning
from jaxuis._jax.layout import Layout
from jaxuis._kernels.coupled import CoupledInfo, CoupledState
from jaxuis._kernels.pimh import PIMHInfo, PIMHState
from jaxuis._runs.replicate import Interrupted
from jaxuis._summaries.bayes_factor import BayesFactor
from jaxuis._summaries.moments import Moments
from jaxuis._summaries.summary import Summary
from jaxuis.diagnostics import MonteCarlo, SnisAsymptotics, WeightReport
from jaxuis.integrations._arranged import Arranged
from jaxuis.proposals import FitInfo, LaplaceInfo
from jaxuis.proposals._annealed import AnnealedInfo
from jaxuis.proposals._elliptical import Elliptical, _Diagonal
from jaxuis.proposals._mixture import _log_prob, _sample
from jaxuis.proposals._modes import Mode
from jaxuis.proposals._path import Path
from jaxuis.proposals._quasi import _quasi_sample

_HOMES: dict[str, list[Any]] = {
    "jaxuis": [
        *(Estimate, InverseEstimate, SignedSample, Summary, Status, TaylorTuning),
        *(Proposal, WeightedProposal, Interrupted),
    ],
    "jaxuis.diagnostics": [MonteCarlo, SnisAsymptotics, WeightReport],
    "jaxuis.proposals": [FitInfo, LaplaceInfo],
    __name__: [
        *(Block, PIMHState, PIMHInfo, CoupledState, CoupledInfo, Moments, Layout),
        *(Elliptical, Elliptical.sample, Elliptical.log_prob),
        *(_Diagonal, _Diagonal.sample, _Diagonal.log_prob),
        *(_sample, _log_prob, _quasi_sample, _Foreign, Arranged, Findings),
        *(Path, Path.draw, AnnealedInfo, Mode, BayesFactor),
    ],
}

# Modules that pickles of format 1 name, and that are gone. This one stands in for them.
_FORMER_MODULES = [
    "jaxuis._base",
    "jaxuis._base.types",
    "jaxuis._moments",
    "jaxuis._summary",
    "jaxuis.proposals._layout",
]


def pin_names() -> None:
    """Make new pickles use the lasting names, and old ones find their classes."""
    for module, stored in _HOMES.items():
        for item in stored:
            item.__module__ = module
    for module in _FORMER_MODULES:
        sys.modules[module] = sys.modules[__name__]
