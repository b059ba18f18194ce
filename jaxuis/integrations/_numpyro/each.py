"""A NumPyro model of one problem's data, as a model of each group of rows."""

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
from jaxuis.integrations._numpyro import supports
from jaxuis.integrations._numpyro.model import OURS, Model, Position
from jaxuis.integrations._numpyro.padding import UNEVEN, check_padding
from jaxuis.integrations._numpyro.reading import (
    batch_shape_of,
    is_observed,
    read,
    sites_of,
    with_other_run,
)

_WITH_VALUES = "sample", "deterministic"
_MAX_EXAMPLES = 8  # problems to try, for one whose data the model can be read with


@dataclasses.dataclass(frozen=True, eq=False)
class GroupModel:
    """The model as it was read for one problem, to be run on the rows of any.

    Attributes:
        model: Takes the rows of a group.
        row_axes: If groups are padded, the observed sites that hold rows, each with the
            axis of its batch that does, counted from the last.
        outputs: The sites that have one shape for all groups; None for every site.
    """

    model: Callable[[PyTree], Any]
    example: Model
    start: Position
    row_axes: dict[str, int] = dataclasses.field(default_factory=dict)
    outputs: frozenset[str] | None = None

    def __call__(
        self, position: Position, rows: PyTree, is_real: Array, params: Any = None
    ) -> Array:
        """The log density. Without `params`, param sites keep their first values."""
        run = _WithoutPadding(
            functools.partial(self.model, rows), self.row_axes, is_real
        )
        return with_other_run(self.example, run, params)(position)

    def prior(self, position: Position, rows: PyTree, params: Any) -> Array:
        """The same without the observed sites and the factors."""
        run = handlers.block(functools.partial(self.model, rows), is_data)
        return with_other_run(self.example, run, params)(position)

    def sites(self, position: Position, rows: PyTree, params: Any = None) -> Position:
        """The constrained and the deterministic ones."""
        run = functools.partial(self.model, rows)
        sites = with_other_run(self.example, run, params).constrain(position)
        return {name: x for name, x in sites.items() if name in (self.outputs or sites)}

    def latent_sites(self, position: Position, rows: PyTree, params: Any) -> Position:
        sites = self.sites(position, rows, params)
        return {name: sites[name] for name in self.example.shapes}


class _WithoutPadding(numpyro.primitives.Messenger):
    def __init__(
        self, run: Callable[[], Any], row_axes: dict[str, int], is_real: Array
    ) -> None:
        super().__init__(run)
        self.row_axes, self.is_real = row_axes, is_real

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_observed(msg) and (axis := self.row_axes.get(msg["name"])):
            msg["fn"] = msg["fn"].mask(self.is_real.reshape(-1, *[1] * (-axis - 1)))


def on_rows_of(
    model: Callable[..., Any], source: Source, is_grouped: bool
) -> Callable[[PyTree], Any]:
    """The user's model, as a function of some rows."""

    def on_rows(rows: PyTree) -> Any:
        rows = with_every_column(rows)
        data = rows if is_grouped else trees.take(rows, 0)
        if isinstance(data, dict):
            return model(**_wanted(model, data, source.left_out))
        return model(*data) if type(data) in (tuple, list) else model(data)

    return on_rows


def read_each(
    model: Callable[..., Any], source: Source, is_grouped: bool
) -> GroupModel:
    """Raise if padding would change the model, or no problem's data suit it."""

    on_rows = on_rows_of(model, source, is_grouped)

    def use(rows: PyTree) -> list[Any]:
        sites = _sites(on_rows, rows).values()
        laws = [x["fn"].log_prob(x["value"]) for x in sites if x["type"] == "sample"]
        return [*laws, *(x["value"] for x in sites if x["type"] in _WITH_VALUES)]

    groups = source.read(use, allow_missing=False)
    candidates = np.argsort(groups.have_any(groups.has_gap), kind="stable")
    for number in (candidates := candidates[:_MAX_EXAMPLES]):
        rows = groups.example(int(groups.sizes[number]), number)[0]
        try:
            example, start = read(functools.partial(on_rows, rows))
            break
        except (RuntimeError, ValueError):  # its data may lie outside a support
            if number == candidates[-1]:
                raise
    jax.eval_shape(lambda: _refuse_unsuitable_sites(example))
    found = GroupModel(on_rows, example, start)
    if np.ptp(groups.sizes):
        found = _with_row_sites(found, groups)
        check_padding(found, found.sites, start, groups)
    return found


def is_data(site: dict[str, Any]) -> bool:
    """Whether it is observed, and is the user's own."""
    return is_observed(site) and OURS not in site["name"]


def _sites(on_rows: Callable[[PyTree], Any], rows: PyTree) -> dict[str, Any]:
    return sites_of(functools.partial(on_rows, rows), num_samples=1)


def _wanted(
    model: Callable[..., Any], columns: dict[Any, Any], left_out: dict[Any, str]
) -> dict[str, Any]:
    """Those that the model has an argument for."""
    taken = inspect.signature(model).parameters
    spellings = {
        str(name).strip().lower(): name for name in columns.keys() - taken.keys()
    }
    for name in taken.keys() - columns.keys() - getattr(model, "keywords", {}).keys():
        if name in left_out:
            raise TypeError(f"The model has an argument {name!r}. {left_out[name]}")
        if name.lower() in spellings and taken[name].default is None:
            raise ValueError(
                f"The model has an argument {name!r}, but the table spells its column "
                f"{spellings[name.lower()]!r}. Rename one of them."
            )
    takes_all = any(x.kind == x.VAR_KEYWORD for x in taken.values())
    return {
        name: column
        for name, column in columns.items()
        if name in taken or (takes_all and isinstance(name, str))
    }


def _refuse_unsuitable_sites(model: Model) -> None:
    """Call it under a trace, which spares compiling each operation by itself."""
    whole = {name: jnp.zeros(shape) for name, shape in model.shapes.items()}
    with handlers.block():
        run = handlers.substitute(model.placed(whole), model.discrete)
        trace = handlers.trace(run).get_trace()
    for name in (latent := [*model.shapes, *model.discrete]):
        if supports.mask_of(trace[name]["fn"]) is not None:
            raise ValueError(
                f"The latent site {name!r} is masked, as by obs_mask, so each problem "
                "would have parameters of its own. Leave out the missing rows and pass "
                "groups, or mask the observed site's law with .mask()."
            )
    if not any(map(is_data, trace.values())):
        raise ValueError(
            f"Nothing is observed: the sites {latent} are all latent, so the result "
            "would be the prior. Name the table's columns like the model's arguments, "
            "and pass one of them as obs."
        )


def _with_row_sites(model: GroupModel, groups: Groups) -> GroupModel:
    """A site holds rows if its shape changes with their number."""

    def shapes(width: int) -> tuple[dict[str, Any], dict[str, Any]]:
        values, batches = {}, {}

        def look(rows: PyTree) -> None:
            for name, site in _sites(model.model, rows).items():
                if site["type"] in _WITH_VALUES:
                    values[name] = jnp.shape(site["value"])
                # Inside a scan, a site has one row at a time.
                if is_observed(site) and not site.get("_control_flow_done"):
                    batches[name] = batch_shape_of(site)

        jax.eval_shape(look, groups.example(width)[0])
        return values, batches

    width = int(groups.sizes.max())
    (values, batches), (longer_values, longer_batches) = (
        shapes(width),
        shapes(width + 1),
    )
    shared = frozenset(
        n for n, shape in values.items() if longer_values.get(n) == shape
    )
    if changing := sorted(model.example.shapes.keys() - shared):
        raise ValueError(UNEVEN.format(f"the sites {changing} have a value for each"))
    row_axes = {}
    for name in batches.keys() & longer_batches.keys():
        sizes = [*zip(batches[name], longer_batches[name], strict=True)]
        axes = [i - len(sizes) for i, (one, other) in enumerate(sizes) if one != other]
        if len(axes) == 1 and sizes[axes[0]] == (width, width + 1):
            row_axes[name] = axes[0]
        elif axes:
            cause = f"the site {name!r} has the shape {batches[name]} for {width} rows"
            raise ValueError(UNEVEN.format(cause))
    return dataclasses.replace(model, row_axes=row_axes, outputs=shared)
