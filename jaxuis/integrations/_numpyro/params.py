"""A NumPyro model's param sites, as the shared parameters of a fit."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist
from numpyro import handlers

from jaxuis._blocks.supports import base_support
from jaxuis._jax import trees
from jaxuis._jax.layout import as_arrays
from jaxuis._mixed.parameters import Constraint, Parameters
from jaxuis.integrations._numpyro.each import GroupModel
from jaxuis.integrations._numpyro.reading import sites_of


def read_params(
    model: GroupModel, initial: Mapping[str, Any], fixed: Any, names: Any
) -> Parameters:
    """With the model's own first values, except where `initial` has others."""
    sites = _param_sites(model.example.run)
    if not sites:
        raise ValueError(
            "The model has no numpyro.param site, so there is nothing to fit. Declare "
            "the shared parameters with it, or use from_model_each."
        )
    if unknown := sorted(initial.keys() - sites.keys()):
        raise ValueError(f"There are no param sites {unknown}. There are {[*sites]}.")
    values = {name: initial.get(name, site["value"]) for name, site in sites.items()}
    own = {name: site["value"] for name, site in sites.items()}
    if jax.tree.map(np.shape, as_arrays(values)) != (
        shapes := jax.tree.map(np.shape, own)
    ):
        raise ValueError(f"initial_params must have the model's shapes, {shapes}.")

    def refuse_moving_constraints(own: dict[str, Any]) -> None:
        for name, site in _param_sites(
            handlers.substitute(model.example.run, own)
        ).items():
            if trees.is_traced(_constraint_of(site)):
                raise ValueError(
                    f"The constraint of {name!r} depends on another site. Fit a "
                    "difference or a ratio with a fixed constraint."
                )

    jax.eval_shape(refuse_moving_constraints, own)
    constraints = [
        _as_map(_constraint_of(sites[name]))
        for name in sorted(sites)
        for _ in jax.tree.leaves(own[name])
    ]
    return Parameters(values, fixed, names, constraints)


def _param_sites(run: Any) -> dict[str, Any]:
    trace = sites_of(run, num_samples=1)
    return {name: site for name, site in trace.items() if site["type"] == "param"}


def _constraint_of(site: dict[str, Any]) -> Any:
    return site["kwargs"].get("constraint", dist.constraints.real)


def _as_map(constraint: Any) -> Constraint:
    transform, base = dist.biject_to(constraint), base_support(constraint)
    lower, upper = (
        getattr(base, "lower_bound", -np.inf),
        getattr(base, "upper_bound", np.inf),
    )
    if base is dist.constraints.simplex:
        lower, upper = 0, 1
    if base is dist.constraints.corr_matrix:
        lower, upper = -1, 1
    return Constraint(transform, transform.inv, lower, upper, base.event_dim == 0)
