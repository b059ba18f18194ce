"""A user's prior, likelihood and f, as one function of a group's padded rows."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, trees
from jaxuis._jax.layout import flatten_position
from jaxuis._many.groups import with_every_column

LogLikelihood: TypeAlias = Callable[[PyTree, PyTree], Any]
# Of a position, a group's padded rows, whether each of those is real, and then whatever
# all the groups share.
OfGroup: TypeAlias = Callable[..., PyTree]
# Of what `Model.sites` gives, and one row that stands for its group.
OfRow: TypeAlias = Callable[[PyTree, PyTree], PyTree]
# A flat position, `Groups.padded`, and what is shared.
Arguments: TypeAlias = tuple[Array, PyTree, tuple[PyTree, ...]]


def row_terms(
    log_likelihood: Callable[..., Any], x: PyTree, rows: PyTree, *shared: PyTree
) -> Array:
    """The log likelihood of each row."""

    def term(row: PyTree) -> Array:
        return checks.check_scalar("log_likelihood", log_likelihood(x, row, *shared))

    return jax.vmap(term)(rows)


@dataclasses.dataclass(frozen=True)
class Summed:
    """The log density of a group whose rows are independent."""

    log_prior: Callable[..., Any]
    log_likelihood: Callable[..., Any]

    def __call__(
        self, x: PyTree, rows: PyTree, is_real: Array, *shared: PyTree
    ) -> Array:
        terms = row_terms(self.log_likelihood, x, rows, *shared)
        return jnp.sum(jnp.where(is_real, terms, 0)) + self.prior(x, rows, *shared)

    def prior(self, x: PyTree, rows: PyTree, *shared: PyTree) -> Array:
        return checks.check_scalar("log_prior", self.log_prior(x, *shared))

    def sites(self, x: PyTree, *_: PyTree) -> PyTree:
        return x

    latent_sites = sites


def of_position_and_row(f: Callable[..., PyTree] | None) -> OfRow:
    """The user's f, which takes a row only if it cannot be called without one."""
    if f is None:
        return lambda x, row: x
    try:
        inspect.signature(f).bind(None)
    except TypeError:
        return functools.partial(_with_a_row, f)
    except ValueError:  # a built-in function has no signature
        pass
    return lambda x, row: f(x)


def _with_a_row(f: OfRow, x: PyTree, row: PyTree) -> PyTree:
    try:
        return f(x, row)
    except IndexError as error:
        error.add_note("f(x, row) gets one row, with no axis for the group's rows.")
        raise


class Model:
    """What to integrate, for each group.

    Attributes:
        f: None if only log Z is wanted.
        sites: What f takes for x. By default, the position itself.
        start: The initial position, as a vector.
        shared: An example of what all groups share. It may change between shards.
    """

    def __init__(
        self,
        log_density: OfGroup,
        f: OfRow | None,
        initial_position: PyTree,
        shared: tuple[PyTree, ...] = (),
        sites: OfGroup = lambda x, *_: x,
    ) -> None:
        self.log_density, self.f, self.shared = log_density, f, shared
        self.sites, self.wants_log_z = sites, f is None
        start, self.layout = flatten_position(initial_position)
        self.start = np.asarray(start, jnp.result_type(float))
        if not np.isfinite(start).all():
            raise ValueError(f"initial_position must be finite: {initial_position}.")

    def __call__(self, arguments: Arguments) -> tuple[Array, Array]:
        """The log density, and f as a vector."""
        flat = arguments[0]
        value = self.value(arguments)
        parts = [jnp.asarray(x, flat.dtype).ravel() for x in jax.tree.leaves(value)]
        return self.density(arguments), jnp.concatenate([flat[:0], *parts])

    def density(self, arguments: Arguments) -> Array:
        """The log density alone, which is all that a search differentiates."""
        return self._apply(self.log_density, arguments).astype(arguments[0].dtype)

    def results(self, probe: PyTree, item: PyTree) -> tuple[Array, PyTree]:
        """The log density, and f in the user's own shape. `probe` is x and `shared`."""
        arguments = probe[0], item, probe[1]
        return self.density(arguments), self.value(arguments)

    def value(self, arguments: Arguments, rows: PyTree = None) -> PyTree:
        """That of f, at the first row of the group, or of these other `rows`."""
        if self.f is None:
            return None
        rows = with_every_column(arguments[1][0] if rows is None else rows)
        return self.f(self._apply(self.sites, arguments), trees.take(rows, 0))

    def _apply(self, function: OfGroup, arguments: Arguments) -> PyTree:
        flat, (rows, count), shared = arguments
        is_real = jnp.arange(trees.length(rows)) < count
        position = self.layout.unflatten(flat)
        return function(position, with_every_column(rows), is_real, *shared)
