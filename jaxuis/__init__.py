"""Unbiased importance sampling in JAX."""

from jaxuis import (
    _stored,
    diagnostics,
    examples,
    integrations,
    plots,
    proposals,
    robust,
)
from jaxuis._blocks.records import (
    Block,
    Distribution,
    Estimate,
    Proposal,
    Status,
    WeightedProposal,
)
from jaxuis._estimators.annealing import annealed_block
from jaxuis._estimators.coupling import coupling_uis, debias
from jaxuis._estimators.divergence import kl_divergence
from jaxuis._estimators.imh import imh
from jaxuis._estimators.inverse_normalizer import InverseEstimate, inverse_normalizer
from jaxuis._estimators.likelihood import likelihood_loss
from jaxuis._estimators.log_normalizer import log_normalizer
from jaxuis._estimators.mlmc import mlmc_rho, mlmc_uis
from jaxuis._estimators.signed import SignedSample, signed_sample
from jaxuis._estimators.snis import importance_block, sir, snis, snis_loo
from jaxuis._estimators.taylor import TaylorTuning, taylor_tuning, taylor_uis
from jaxuis._folds.leave_one_out import leave_one_out
from jaxuis._hierarchy.hierarchical import hierarchical
from jaxuis._hierarchy.posterior import HierarchicalPosterior
from jaxuis._inference.estimate import estimate
from jaxuis._inference.evidence import evidence
from jaxuis._inference.integrate import integrate
from jaxuis._jax.sizing import lane_width
from jaxuis._kernels.coupled import CoupledInfo, CoupledState, coupled
from jaxuis._kernels.lagged import lagged_chains
from jaxuis._kernels.pimh import Kernel, PIMHInfo, PIMHState, pimh
from jaxuis._many.each import estimate_each, evidence_each
from jaxuis._marginal.marginal import Marginal, marginal_likelihood
from jaxuis._mixed.maximum_likelihood import maximum_likelihood
from jaxuis._runs.replicate import Interrupted, replicate
from jaxuis._state_space.model import state_space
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
from jaxuis._summaries.prediction import Prediction
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.streaming import summarize_replicates
from jaxuis._summaries.summaries import Summaries
from jaxuis._summaries.summary import Summary, summarize

_stored.pin_names()

__version__ = "0.3.0"

__all__ = [
    "BayesFactor",
    "Block",
    "CoupledInfo",
    "CoupledState",
    "CrossValidation",
    "Distribution",
    "ElpdDifference",
    "Estimate",
    "HierarchicalPosterior",
    "Integral",
    "Interrupted",
    "InverseEstimate",
    "Kernel",
    "LikelihoodFit",
    "LikelihoodRatio",
    "LogLikelihood",
    "Marginal",
    "MarginalEstimate",
    "PIMHInfo",
    "PIMHState",
    "Prediction",
    "Proposal",
    "Reason",
    "SignedSample",
    "Status",
    "Summaries",
    "Summary",
    "TaylorTuning",
    "Transformed",
    "WeightedProposal",
    "annealed_block",
    "coupled",
    "coupling_uis",
    "debias",
    "diagnostics",
    "estimate",
    "estimate_each",
    "evidence",
    "evidence_each",
    "examples",
    "hierarchical",
    "imh",
    "importance_block",
    "integrate",
    "integrations",
    "inverse_normalizer",
    "kl_divergence",
    "lagged_chains",
    "lane_width",
    "leave_one_out",
    "likelihood_loss",
    "log_normalizer",
    "marginal_likelihood",
    "maximum_likelihood",
    "mlmc_rho",
    "mlmc_uis",
    "pimh",
    "plots",
    "proposals",
    "replicate",
    "robust",
    "signed_sample",
    "sir",
    "snis",
    "snis_loo",
    "state_space",
    "summarize",
    "summarize_replicates",
    "taylor_tuning",
    "taylor_uis",
]
