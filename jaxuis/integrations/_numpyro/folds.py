"""A NumPyro model, split into the terms of some observed sites and all the rest."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxuis._blocks.supports import is_inside
from jaxuis._folds.model import Folds, without_gaps
from jaxuis._jax import integers
from jaxuis._jax.closures import hoist
from jaxuis._jax.data import read_array
from jaxuis._many.groups import Groups
from jaxuis._many.labels import index_of
from jaxuis._many.tables import read_groups
from jaxuis.integrations._numpyro import supports
from jaxuis.integrations._numpyro.model import OURS, Position
from jaxuis.integrations._numpyro.reading import is_observed, read


def read_folds(run: Callable[[], Any], site: str | Sequence[str], groups: Any) -> Folds:
    """A fold for each member of the sites' batch, in row-major order, or each group."""
    sites = [site] if isinstance(site, str) else list(dict.fromkeys(site))
    # `obs_mask` renames a site.
    names = {f"{name}_observed": name for name in sites} | {x: x for x in sites}
    model, start = read(given := _WithoutGaps(run, names))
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
    shape = _shape_of_rows(example, sites)
    masks = {x: np.broadcast_to(example.masks[x], shape).ravel() for x in sites}
    is_seen = np.any([*masks.values()], axis=0)
    if getattr(groups, "shape", None) == shape and len(shape) > 1:
        groups = np.ravel(groups)

    def split(position: Position, _: Any = ()) -> tuple[Array, Array]:
        rest, handler = withheld(position)
        terms = jnp.ravel(sum(handler.terms.values()))[np.flatnonzero(is_seen)]
        return rest, jnp.where(rest == -jnp.inf, 0, terms)

    # A Series brings its index. The values are only for the result's digest.
    is_series = given.series is not None and given.series.shape == is_seen.shape
    table = read_groups(given.series.isna() if is_series else is_seen, groups)
    columns: dict[Any, np.ndarray] = {
        name: np.where(
            mask, np.reshape(example.values[name], (len(mask), -1)).T, np.nan
        ).T
        for name, mask in masks.items()
    }
    table = without_gaps(dataclasses.replace(table, columns=columns), is_seen)
    _check_integers(split, start, table)
    return Folds(split, (), start, table)


def _shape_of_rows(example: "_Withheld", sites: list[str]) -> tuple[int, ...]:
    for name in sites or [""]:
        if name not in example.terms:
            raise ValueError(
                f"The model has no observed site {name!r}. It has {example.observed}."
            )
        shape, own = example.terms[name].shape, example.batches[name]
        if math.prod(shape) < 2:
            raise ValueError(
                f"The site {name!r} has only one term, so there is nothing to leave "
                "out. Put its rows in a plate, and not in to_event."
            )
        if math.prod(shape) != math.prod(own):
            raise ValueError(
                f"The site {name!r} has data of shape {own}, which its law broadcasts "
                f"to {shape} terms. Give the data the law's shape, as with ravel()."
            )
    shapes = {name: example.terms[name].shape for name in sites}
    if len(set(shapes.values())) > 1:
        raise ValueError(
            "Sites that are left out together need the same rows, but their shapes are "
            f"{shapes}. Put any further axis in to_event, and NaN where one has no row."
        )
    return shape


def _check_integers(split: Callable[..., Any], start: Position, table: Groups) -> None:
    lookups, overflows = integers.IntegerCheck(
        hoist(split, start), integers.around(start)
    )()
    if overflows.is_faulty[0]:
        raise ValueError(integers.OVERFLOW)
    if lookups.is_faulty[0]:
        rows = np.flatnonzero(table.members >= 0)[lookups.changes[0, 1:]]
        where = f"For {table.name_row(rows[0])}, the" if rows.size else "The"
        raise IndexError(
            f"{where} model looks up {lookups.describe(0)}. {integers.INDEX_CURE}"
        )


class _AtSites(numpyro.primitives.Messenger):
    """`names` takes the name of a site to the one that the user gave."""

    def __init__(self, run: Callable[[], Any], names: dict[str, str]) -> None:
        super().__init__(run)
        self.names = names

    def is_ours(self, msg: dict[str, Any]) -> bool:
        return is_observed(msg) and msg["name"] in self.names


class _WithoutGaps(_AtSites):
    """Masks a site where its data are missing, and notes if they are pandas'."""

    series: Any = None

    def process_message(self, msg: dict[str, Any]) -> None:
        if self.is_ours(msg):
            if self.series is None and index_of(msg["value"]) is not None:
                self.series = msg["value"]
            law = msg["fn"]
            value = read_array(f"the site {msg['name']!r}", msg["value"])
            xp: Any = np if isinstance(value, np.ndarray) else jnp
            is_gap = xp.isnan(value).any(axis=tuple(range(-law.event_dim, 0)))
            if xp is jnp or is_gap.any():
                msg["fn"], msg["value"] = law.mask(~is_gap), xp.nan_to_num(value)


class _Withheld(_AtSites):
    """Takes the sites' terms out of the density, and keeps them."""

    def __init__(self, run: Callable[[], Any], names: dict[str, str]) -> None:
        super().__init__(run, names)
        self.terms: dict[str, Array] = {}
        self.masks: dict[str, Any] = {}
        self.values: dict[str, Array] = {}
        self.batches: dict[str, tuple[int, ...]] = {}
        self.observed: list[str] = []

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_observed(msg) and OURS not in msg["name"]:
            self.observed.append(msg["name"])
        if not self.is_ours(msg):
            return
        name, law, value = self.names[msg["name"]], msg["fn"], jnp.asarray(msg["value"])
        terms = law.log_prob(value) * (1 if msg["scale"] is None else msg["scale"])
        if (inside := is_inside(law, msg["value"], is_data=True)) is not None:
            terms = jnp.where(inside, terms, -jnp.inf)
        mask = supports.mask_of(law)
        self.terms[name], self.masks[name] = terms, True if mask is None else mask
        self.values[name] = value
        self.batches[name] = value.shape[: value.ndim - law.event_dim]
        real = numpyro.distributions.constraints.real
        msg["fn"] = numpyro.distributions.ImproperUniform(
            real, value.shape, (), validate_args=False
        )
