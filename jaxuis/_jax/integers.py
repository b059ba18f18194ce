"""Find an index out of range, or an integer that wraps, if it changes a result."""

import concurrent.futures
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxuis._jax import trees
from jaxuis._jax.closures import Closure
from jaxuis._jax.layout import as_rows
from jaxuis._jax.memory import HostMap
from jaxuis._jax.suspects import Origin, Value
from jaxuis._jax.trees import PyTree
from jaxuis._jax.walks import Screen, Trial

# Tried in place of a wrong number. One of them changes any sum, sign or flag.
_STAND_INS = -2, 0, 1000
_JITTERS = 0, 0.1, 0.1, 1, 1, 3  # at a start of zeros, many terms have no effect

INDEX_CURE = (
    "JAX would quietly take another entry. Codes start at 0, and a negative one does "
    "not mark a gap. If it is meant, write jnp.clip(index, 0, n - 1) or index % n."
)
OVERFLOW = (
    "Arithmetic on integers in the data outgrows their type, and wraps around. Convert "
    'them to floats, or use 64 bits: jax.config.update("jax_enable_x64", True).'
)


class Faults(NamedTuple):
    """Of one kind, with a row for each item.

    Attributes:
        changes: Whether a wrong number reaches each coordinate of the result.
        reports: The `Suspect.report` of the first operation that went wrong.
    """

    changes: np.ndarray
    reports: np.ndarray

    @property
    def is_faulty(self) -> Any:
        return self.changes.any(axis=1)

    def describe(self, item: int) -> str:
        """A look-up, in words."""
        _, index, length = self.reports[item]
        return f"the index {index}, which is out of range on an axis of length {length}"


class IntegerCheck:
    """Of `function(probe, item)`, for integers that follow from its data alone.

    Those are the item, and the arrays that the function captured, unless they are
    traced. Where nothing goes wrong, only the integers are ever computed.
    """

    def __init__(
        self,
        function: Closure,
        probes: Sequence[PyTree],
        example: PyTree = (),
        batch_size: int = 1,
    ) -> None:
        """`probes` are typical values of the first argument, on the host."""
        self._function, self._probes, self._batch_size = function, probes, batch_size
        self._example = np.int32(0), example  # the number makes a batch of no data too
        self._screen = HostMap(self._reports, self._example, batch_size)

    @property
    def is_needed(self) -> bool:
        """Whether the code has anything to check."""
        return bool(self._screen.function.output_types())

    def __call__(self, items: PyTree = ()) -> tuple[Faults, Faults]:
        """The look-ups that are out of range, and the overflows."""
        count = trees.length(items) if jax.tree.leaves(items) else 1
        items = np.zeros(count, np.int32), items
        found = self._screen(items) if self.is_needed else {}
        width = sum(x.size for x in jax.tree.leaves(self._function.output_types()))

        def faults(is_lookup: bool) -> Faults:
            reports = found.get(is_lookup, np.zeros((count, 3), int))
            changes = np.zeros((count, width), bool)
            if (rows := np.flatnonzero(reports[:, 0])).size:
                changes[rows] = self._changes(is_lookup, trees.take(items, rows))
            return Faults(changes, reports)

        return faults(True), faults(False)

    def _captured(self, in_place_of_traced: Callable[[Any], Any]) -> list[Value]:
        return [
            Value(in_place_of_traced(x), Origin.UNKNOWN)
            if trees.is_traced(x)
            else Value(x, Origin.CAPTURED)
            for x in self._function.consts
        ]

    def _reports(self, item: PyTree) -> PyTree:
        screen, unknown = Screen(), Value(None, Origin.UNKNOWN)
        inputs = self._captured(lambda _: None)
        inputs += [unknown for _ in jax.tree.leaves(self._probes[0])]
        inputs += [Value(x, Origin.DATA) for x in jax.tree.leaves(item[1])]
        screen.run(self._function.program.jaxpr, inputs)
        return screen.first_reports()

    def _outputs(self, is_lookup: bool, given: PyTree) -> list[Any]:
        stand_in, probe, (_, item) = given
        inputs = self._captured(typical)
        inputs += [Value(x, Origin.UNKNOWN) for x in jax.tree.leaves(probe)]
        inputs += [Value(x, Origin.DATA) for x in jax.tree.leaves(item)]
        trial = Trial(is_lookup, stand_in)
        return [x.array for x in trial.run(self._function.program.jaxpr, inputs)]

    def _changes(self, is_lookup: bool, items: PyTree) -> np.ndarray:
        """One program makes every trial, so that equal results are exactly equal."""
        example = np.float32(0), self._probes[0], self._example
        count = trees.length(items)
        outputs = functools.partial(self._outputs, is_lookup)
        run = HostMap(outputs, example, min(self._batch_size, 2 ** count.bit_length()))

        def results(stand_in: float, probe: PyTree) -> np.ndarray:
            same = jax.tree.map(
                lambda x: np.broadcast_to(x, (count, *np.shape(x))),
                (np.float32(stand_in), probe),
            )
            return as_rows(run((*same, items)), count)

        plain = np.array([results(np.nan, probe) for probe in self._probes])
        # A wrong number is presumed to matter if no probe could clear it.
        changes = ~np.isfinite(plain).any(axis=0)
        for stand_in in _STAND_INS:
            other = np.array([results(stand_in, probe) for probe in self._probes])
            changes |= np.any((other != plain) & ~np.isnan(other), axis=0)
        return changes


def faults_at(function: Closure, point: PyTree, item: PyTree) -> dict[bool, Any]:
    """`IntegerCheck` of a scalar function at one point, as traced code.

    It tells whether a look-up (the key True) or an overflow (False) changes the value.
    A kind is left out if the code has no operation that could go wrong so.
    """
    inputs = [
        Value(x, Origin.UNKNOWN if trees.is_traced(x) else Origin.CAPTURED)
        for x in function.consts
    ]
    inputs += [Value(x, Origin.UNKNOWN) for x in jax.tree.leaves(point)]
    inputs += [Value(x, Origin.DATA) for x in jax.tree.leaves(item)]
    screen, code = Screen(), function.program.jaxpr
    screen.run(code, inputs)

    def changes(is_lookup: bool, report: Any) -> Any:
        def value(stand_in: Any) -> Any:
            return Trial(is_lookup, stand_in).run(code, inputs)[0].array

        values = jax.vmap(value)(jnp.float32([np.nan, *_STAND_INS]))
        return (report[0] > 0) & jnp.any(
            (values[1:] != values[0]) & ~jnp.isnan(values[1:])
        )

    return {kind: changes(kind, x) for kind, x in screen.first_reports().items()}


def around(position: PyTree) -> list[PyTree]:
    """Probes: the position itself, and some with its floats moved."""
    rng = np.random.default_rng(0)

    def moved(size: float, leaf: Any) -> Any:
        leaf = np.asarray(leaf)
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return (leaf + is_float * size * rng.normal(size=leaf.shape)).astype(leaf.dtype)

    return [jax.tree.map(functools.partial(moved, x), position) for x in _JITTERS]


def typical(like: Any) -> Any:
    """An array of that type, which most laws take as a scale, a chance or a matrix."""
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.extended):
        return jnp.zeros(like.shape, like.dtype)
    if not jnp.issubdtype(like.dtype, jnp.inexact):
        return np.full(like.shape, like.dtype == bool, like.dtype)
    values = np.random.default_rng(0).uniform(0.4, 0.8, like.shape)
    if like.shape[-2:] == like.shape[-1:] * 2 != ():
        values *= np.where(np.eye(like.shape[-1]), 1, 0.1 / like.shape[-1])
    return values.astype(like.dtype)


def outside_transformations(function: Callable[..., Any], *args: Any) -> Any:
    """A new thread is inside no `jit`, `vmap` or mesh, so it can compute at once."""
    is_wide = jax.enable_x64.value

    def call() -> Any:
        with jax.enable_x64(is_wide):
            return function(*args)

    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()
