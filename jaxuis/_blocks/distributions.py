"""Accept other libraries' distributions as proposals, by their methods."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import AnyProposal, Proposal, PyTree, WeightedProposal
from jaxuis._blocks.supports import log_prob_in_support


def as_proposal(distribution: Any) -> Proposal:
    """Return a `Proposal`, given one or a NumPyro, Distrax, TFP or FlowJAX object."""
    if isinstance(distribution, Proposal):
        return distribution
    if not (hasattr(distribution, "sample") and hasattr(distribution, "log_prob")):
        raise TypeError(
            "proposal must be a Proposal(sample, log_prob), a distribution with "
            "those two methods, or a WeightedProposal, but it is a "
            f"{type(distribution).__name__}."
        )
    batch_shape = getattr(distribution, "batch_shape", ())
    if _has_axes(batch_shape):
        raise ValueError(
            f"The proposal has batch shape {batch_shape}, so its log_prob is not a "
            "scalar. Make these axes an event shape: .to_event() in NumPyro, "
            "Independent(...) in Distrax and TFP."
        )
    foreign = _Foreign(distribution)
    return Proposal(foreign.sample, foreign.log_prob)


def refuse_weighted(proposal: AnyProposal, who: str, instead: str = "") -> None:
    """Raise if `proposal` is a `WeightedProposal`, for which `who` would be wrong."""
    if isinstance(proposal, WeightedProposal):
        raise TypeError(
            f"{who} needs independent particles and their density, and a "
            "WeightedProposal has neither. Pass a Proposal(sample, log_prob)"
            + (f", or use {instead}." if instead else ".")
        )


def as_component(distribution: Any) -> Proposal:
    """`as_proposal`, with a `log_prob` that is also right where it never draws."""
    refuse_weighted(distribution, "A mixture")
    proposal = as_proposal(distribution)
    if proposal is distribution:
        return proposal
    return Proposal(proposal.sample, _Foreign(distribution).log_prob_anywhere)


@dataclasses.dataclass(frozen=True, eq=False)
class _Foreign:
    """A class and not closures, so that a proposal made from it can be pickled."""

    distribution: Any

    def sample(self, key: Array, count: int) -> PyTree:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        # Distrax and TFP name the key `seed`; NumPyro and FlowJAX take it first.
        if "seed" in inspect.signature(self.distribution.sample).parameters:
            return self.distribution.sample(seed=key, sample_shape=(count,))
        return self.distribution.sample(key, (count,))

    def log_prob(self, particle: PyTree) -> Array:
        return self.distribution.log_prob(particle)

    def log_prob_anywhere(self, particle: PyTree) -> Array:
        """Outside the support, libraries give NaN, or go on with their formula."""
        value = log_prob_in_support(self.distribution, particle)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _has_axes(shape: Any) -> bool:
    """Whether a shape, or any in a joint distribution's nest of shapes, has an axis."""
    parts = shape.values() if isinstance(shape, dict) else shape
    return any(not hasattr(part, "__iter__") or _has_axes(part) for part in parts)
