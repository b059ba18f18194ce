"""A NumPyro model, split into one observed site's terms and all the rest."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxuis._blocks.supports import is_inside
from jaxuis._folds.model import Folds, sort_rows
from jaxuis._jax.data import read_array
from jaxuis._many.groups import read_groups
from jaxuis.integrations._numpyro import supports
from jaxuis.integrations._numpyro.model import OURS, Position
from jaxuis.integrations._numpyro.reading import read


def read_folds(run: Callable[[], Any], site: str, groups: Any) -> Folds:
    """A fold for each member of the site's batch, in row-major order, or each group."""
    names = site, f"{site}_observed"  # `obs_mask` gives it the second
    model, start = read(_WithoutGaps(run, names))
    if model.discrete:
        raise ValueError(
            f"The discrete sites {sorted(model.discrete)} are summed out, and then "
            f"{site!r} has no term for each row. Sum them out in its own law, as "
            "numpyro.distributions.MixtureSameFamily does."
        )

    def withheld(position: Position) -> tuple[Array, "_Withheld"]:
        handler = _Withheld(model.run, names)
        return dataclasses.replace(model, run=handler)(position), handler

    example = withheld(start)[1]
    if example.terms is None:
        raise ValueError(
            f"The model has no observed site {site!r}. It has {example.others}."
        )
    if example.terms.size < 2:
        raise ValueError(
            f"The site {site!r} has only one term, so there is nothing to leave out. "
            "Put its rows in a plate, and not in to_event."
        )
    is_seen = np.broadcast_to(example.mask, example.terms.shape).ravel()
    if getattr(groups, "shape", None) == example.terms.shape and example.terms.ndim > 1:
        groups = np.ravel(groups)

    def split(position: Position, _: Any) -> tuple[Array, Array]:
        rest, handler = withheld(position)
        terms = jnp.ravel(handler.terms)[np.flatnonzero(is_seen)]
        return rest, jnp.where(rest == -jnp.inf, 0, terms)

    return Folds(split, (), start, *sort_rows(read_groups(is_seen, groups), is_seen))


class _AtSite(numpyro.primitives.Messenger):
    def __init__(self, run: Callable[[], Any], names: tuple[str, ...]) -> None:
        super().__init__(run)
        self.names = names

    def is_ours(self, msg: dict[str, Any]) -> bool:
        return (
            msg["type"] == "sample" and msg["is_observed"] and msg["name"] in self.names
        )


class _WithoutGaps(_AtSite):
    """Masks the site where its data are missing."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if self.is_ours(msg):
            law, value = (
                msg["fn"],
                read_array(f"the site {msg['name']!r}", msg["value"]),
            )
            xp: Any = np if isinstance(value, np.ndarray) else jnp
            is_gap = xp.isnan(value).any(axis=tuple(range(-law.event_dim, 0)))
            if xp is jnp or is_gap.any():
                msg["fn"], msg["value"] = law.mask(~is_gap), xp.nan_to_num(value)


class _Withheld(_AtSite):
    """Takes the site's terms out of the density, and keeps them."""

    def __init__(self, run: Callable[[], Any], names: tuple[str, ...]) -> None:
        super().__init__(run, names)
        self.terms: Any = None
        self.mask: Any = True
        self.others: list[str] = []

    def process_message(self, msg: dict[str, Any]) -> None:
        if not self.is_ours(msg):
            if (
                msg["type"] == "sample"
                and msg["is_observed"]
                and OURS not in msg["name"]
            ):
                self.others.append(msg["name"])
            return
        law, value = msg["fn"], jnp.asarray(msg["value"])
        terms = law.log_prob(value) * (1 if msg["scale"] is None else msg["scale"])
        if (inside := is_inside(law, msg["value"], is_data=True)) is not None:
            terms = jnp.where(inside, terms, -jnp.inf)
        mask = supports.mask_of(law)
        self.terms, self.mask = terms, True if mask is None else mask
        real = numpyro.distributions.constraints.real
        msg["fn"] = numpyro.distributions.ImproperUniform(
            real, value.shape, (), validate_args=False
        )
