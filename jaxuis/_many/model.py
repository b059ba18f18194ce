"""A user's prior, likelihood and f, as one function of a group's padded rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, trees
from jaxuis._jax.closures import hoist
from jaxuis._jax.layout import Layout, flatten_position, is_boolean
from jaxuis._many.groups import Groups
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.text import name_labels
from jaxuis.diagnostics._model import improper_warning

LogLikelihood: TypeAlias = Callable[[PyTree, PyTree], Any]
# Of a position, a group's padded rows, whether each of those is real, and then whatever
# all the groups share.
OfGroup: TypeAlias = Callable[..., PyTree]
# A flat position, `Groups.padded`, and what is shared.
Arguments: TypeAlias = tuple[Array, PyTree, tuple[PyTree, ...]]


class Reading(NamedTuple):
    """What one trace of a model shows, before any number is computed.

    Attributes:
        layout: That of f's value; a scalar's for log Z.
        is_event: Whether each of its coordinates is boolean.
        has_gaps: Whether each row lacks a value that the model reads.
        overflows: Whether it has an integer there that JAX's own cannot hold.
    """

    layout: Layout
    is_event: np.ndarray
    has_gaps: np.ndarray
    overflows: np.ndarray
    warnings: tuple[str, ...]

    def refuse_faulty_rows(self, groups: Groups, allow_missing: bool) -> None:
        """For a total over the groups, which any one of them would spoil."""
        faults = (
            (
                "a missing value",
                self.has_gaps & (not allow_missing),
                Reason.MISSING_DATA,
            ),
            ("an integer too large for 32 bits", self.overflows, Reason.ROUNDING),
        )
        for what, has_it, reason in faults:
            if has_it.any():
                named = name_labels(groups.labels, groups.have_any(has_it))
                raise ValueError(
                    f"There is {what} in these groups: {named}. {reason.advice}"
                )


def row_terms(
    log_likelihood: Callable[..., Any], x: PyTree, rows: PyTree, *shared: PyTree
) -> Array:
    """The log likelihood of each row."""

    def term(row: PyTree) -> Array:
        return checks.check_scalar("log_likelihood", log_likelihood(x, row, *shared))

    return jax.vmap(term)(rows)


def summed(
    log_prior: Callable[..., Any], log_likelihood: Callable[..., Any]
) -> OfGroup:
    """The log density of a group whose rows are independent."""

    def log_density(x: PyTree, rows: PyTree, is_real: Array, *shared: PyTree) -> Array:
        terms = row_terms(log_likelihood, x, rows, *shared)
        total = jnp.sum(jnp.where(is_real, terms, 0))
        return total + checks.check_scalar("log_prior", log_prior(x, *shared))

    return log_density


class Model:
    """What to integrate, for each group.

    Attributes:
        f: None if only log Z is wanted.
        start: The initial position, as a vector.
        shared: An example of what all groups share. It may change between waves.
    """

    def __init__(
        self,
        log_density: OfGroup,
        f: OfGroup | None,
        initial_position: PyTree,
        shared: tuple[PyTree, ...] = (),
    ) -> None:
        self.log_density, self.f, self.shared = log_density, f, shared
        self.wants_log_z = f is None
        start, self.layout = flatten_position(initial_position)
        self.start = np.asarray(start, jnp.result_type(float))
        if not np.isfinite(start).all():
            raise ValueError(f"initial_position must be finite: {initial_position}.")

    def __call__(self, arguments: Arguments) -> tuple[Array, Array]:
        """The log density, and f as a vector."""
        flat = arguments[0]
        value = self.f and self._apply(self.f, arguments)
        parts = [jnp.asarray(x, flat.dtype).ravel() for x in jax.tree.leaves(value)]
        return self.density(arguments), jnp.concatenate([flat[:0], *parts])

    def density(self, arguments: Arguments) -> Array:
        """The log density alone, which is all that a search differentiates."""
        return self._apply(self.log_density, arguments).astype(arguments[0].dtype)

    def read(self, groups: Groups) -> Reading:
        """Raise at a mistake that would spoil every problem."""

        def both(item: PyTree) -> tuple[Array, PyTree]:
            arguments = jnp.asarray(self.start), item, trees.as_jax(self.shared)
            return self.density(arguments), self.f and self._apply(self.f, arguments)

        try:
            traced = hoist(both, groups.example(int(groups.sizes.max())))
        except KeyError as error:
            if error.args[0] not in groups.left_out:
                raise
            raise TypeError(
                f"The column {error} does not hold numbers. Code it as integers, as "
                "pandas.factorize does."
            ) from None
        jaxpr, types = traced.program.jaxpr, traced.output_types()[bool(self.f)]
        checks.check_real(types)
        if not sum(leaf.size for leaf in jax.tree.leaves(types)):
            raise ValueError(f"f must return at least one number, but it gave {types}.")

        inputs = [*jaxpr.outvars, *(var for eqn in jaxpr.eqns for var in eqn.invars)]
        used = {var for var in inputs if isinstance(var, Var)}
        has_gaps, overflows = np.zeros((2, len(groups.order)), bool)
        columns = jaxpr.invars, jax.tree.leaves(groups.rows), groups.gaps
        for var, leaf, gaps in zip(*columns, strict=False):
            if var in used:
                has_gaps |= gaps
                if leaf.dtype.kind in "iu":
                    held = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
                    overflows |= (leaf != held).reshape(len(leaf), -1).any(axis=1)
        return Reading(
            Layout.of(types),
            is_boolean(types),
            has_gaps,
            overflows,
            () if self.f else tuple(improper_warning(jaxpr)),
        )

    def _apply(self, function: OfGroup, arguments: Arguments) -> PyTree:
        flat, (rows, count), shared = arguments
        is_real = jnp.arange(trees.length(rows)) < count
        return function(self.layout.unflatten(flat), rows, is_real, *shared)
