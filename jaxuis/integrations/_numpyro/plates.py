"""A NumPyro model of all the data, split at its plate of groups.

The model is run on one group's rows at a time, with that plate cut down to one member.
The latent sites in the plate are the group's, and the others are shared.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from jaxuis._blocks.records import PyTree
from jaxuis._jax import trees
from jaxuis._many.groups import Groups, with_every_column
from jaxuis._many.tables import Source
from jaxuis.integrations._numpyro.each import GroupModel, is_data, on_rows_of, read_each
from jaxuis.integrations._numpyro.model import OURS, Model, Position
from jaxuis.integrations._numpyro.reading import read, sites_of, with_other_run

_NOT_A_SUM = (
    "The model is not a hyperprior times a term for each group in the plate {!r}. It "
    "must take all its data as columns, look a group up by a column of codes from 0 "
    "that groups names, and compute nothing across groups."
)


class _OneMember(numpyro.primitives.Messenger):
    """Subsamples the plate's first member, without scaling it up to stand for all."""

    def __init__(self, plate: str) -> None:
        super().__init__()
        self.plate, self.size = plate, 1

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["name"] == self.plate:
            msg["value"], self.size = jnp.zeros(1, int), msg["args"][0]
        elif msg["type"] == "sample" and self.size > 1 and _frame(msg, self.plate):
            msg["scale"] = msg["scale"] / self.size


@dataclasses.dataclass(frozen=True, eq=False)
class Plated:
    """A position has the sites in the plate, and `params` the others; unconstrained.

    Attributes:
        joint: The model of one group, with its hyperprior.
        reported: The latent and deterministic sites in the plate.
    """

    joint: GroupModel
    hyperprior: Model
    reported: tuple[str, ...]

    def __call__(self, x: Position, rows: PyTree, is_real: Array, params: Any) -> Array:
        return self.joint(x | params, rows, is_real) - self.hyperprior(params)

    def latent_sites(self, x: Position, rows: PyTree, params: Any) -> Position:
        """Without the plate's axis."""
        sites = self.joint.sites(x | params, rows)
        found = {name: sites[name] for name in self.reported if name in sites}
        return {
            n: v.squeeze(v.shape.index(1)) if 1 in v.shape else v
            for n, v in found.items()
        }

    def split(self, position: Position) -> tuple[Position, Position]:
        """The group's part of it, and the shared one."""
        shared = {name: position[name] for name in self.hyperprior.shapes}
        return {name: x for name, x in position.items() if name not in shared}, shared


def read_plated(
    model: Callable[..., Any], source: Source, plate: str, codes: Any
) -> Plated:
    """`codes` is the name of any column by which the model looks its groups up."""

    codes = (
        codes
        if isinstance(codes, str) and codes in inspect.signature(model).parameters
        else None
    )

    @functools.wraps(model)
    def of_one_group(*args: Any, **columns: Any) -> Any:
        if codes in columns:
            columns[codes] = jnp.zeros(len(columns[codes]), int)
        with _OneMember(plate):
            return model(*args, **columns)

    joint = read_each(of_one_group, source, is_grouped=True)
    trace = sites_of(joint.example.run, num_samples=1)
    inside = {name: site for name, site in trace.items() if _frame(site, plate)}
    own = inside.keys() & joint.example.shapes.keys()
    if not own or own == joint.example.shapes.keys():
        plates = [name for name, site in trace.items() if site["type"] == "plate"]
        raise ValueError(
            f"The model needs continuous latent sites both inside the plate {plate!r} "
            f"and outside it. The model has the plates {plates}."
        )

    def is_hidden(site: dict[str, Any]) -> bool:
        is_derived = site["type"] == "deterministic" and OURS not in site["name"]
        return site.get("name") in inside or is_derived or is_data(site)

    values = {n: x["value"] for n, x in inside.items() if x["type"] == "sample"}
    hyperprior, _ = read(
        handlers.block(handlers.substitute(joint.example.run, values), is_hidden)
    )
    reported = tuple(
        n for n, x in inside.items() if n in own or x["type"] == "deterministic"
    )
    found = Plated(joint, hyperprior, reported)
    axes = {
        n: len(inside[n]["fn"].batch_shape) + _frame(inside[n], plate).dim for n in own
    }
    whole = on_rows_of(model, source, is_grouped=True)
    if not _is_a_sum(found, whole, source, axes, codes):
        raise ValueError(_NOT_A_SUM.format(plate))
    return found


def _is_a_sum(
    split: Plated,
    whole: Callable[..., Any],
    source: Source,
    axes: dict[str, int],
    codes: Any,
) -> bool:
    """Whether the whole model has the density of its parts, at a random position."""

    def use(rows: PyTree) -> PyTree:
        is_real, is_dict = jnp.ones(trees.length(rows), bool), isinstance(rows, dict)
        return split.joint(split.joint.start, rows, is_real), is_dict and rows.get(
            codes
        )

    groups: Groups = source.read(use, allow_missing=False)
    rng, (start, params) = np.random.default_rng(0), split.split(split.joint.start)
    each = {
        n: x + rng.normal(0, 0.3, (len(groups), *x.shape)) for n, x in start.items()
    }
    every = {n: np.concatenate([*x], axes[n]) for n, x in each.items()}
    shapes = split.joint.example.shapes | {n: x.shape for n, x in every.items()}
    example = dataclasses.replace(split.joint.example, shapes=shapes)
    if codes in groups.columns:
        own = groups.columns[codes][groups.sorting.order[groups.sorting.starts]]
        if not np.array_equal(np.sort(own), np.arange(len(groups))):
            return False
        each = trees.take(each, own.astype(int))

    @jax.jit
    def both(every: Position, each: Position, rows: PyTree, items: PyTree) -> Any:
        def of_group(x: Position, item: PyTree) -> Array:
            is_real = jnp.arange(trees.length(item[0])) < item[1]
            return split(x, with_every_column(item[0]), is_real, params)

        total = with_other_run(example, functools.partial(whole, rows))(every | params)
        return total - split.hyperprior(params), jax.vmap(of_group)(each, items)

    items = groups.padded(np.arange(len(groups)), int(groups.sizes.max()))
    total, terms = jax.device_get(both(every, each, groups.rows, items))
    # Where the density is not finite, the checks of the data name the cause.
    return not abs(total - terms.sum(dtype=float)) > 1e-4 + 1e-5 * abs(terms).sum()


def _frame(site: dict[str, Any], plate: str) -> Any:
    """That of the plate, if the site is in it."""
    return next((x for x in site.get("cond_indep_stack", ()) if x.name == plate), None)
