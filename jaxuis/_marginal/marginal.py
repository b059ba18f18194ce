"""`marginal_likelihood`: the groups on the device, and the sum over some of them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._engine.mixtures import SET_SIZE
from jaxuis._jax import checks, trees
from jaxuis._jax.closures import hoist
from jaxuis._jax.compiling import compiled
from jaxuis._jax.keys import subkey
from jaxuis._jax.layout import flatten_position
from jaxuis._jax.memory import map_in_memory
from jaxuis._many.groups import choose_widths, is_unread
from jaxuis._many.labels import Sorting
from jaxuis._many.model import OfGroup, Summed
from jaxuis._many.tables import read_table
from jaxuis._marginal.group import GroupModel, Kept
from jaxuis._summaries.marginal_estimate import MarginalEstimate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Marginal:
    """What `marginal_likelihood` returns: a pure function of a key and `params`.

    It is a pytree, whose leaves are the data and each group's proposal. Pass it to a
    jitted function as an argument, so that those are not compiled in.
    """

    _rows: PyTree  # in the order of their groups
    _first_rows: Array
    _sizes: Array
    _weights: Array
    _numbers: Array  # of the groups, which are sorted here by their padded width
    _start: Array
    _kept: Kept
    _model: GroupModel = dataclasses.field(metadata={"static": True})
    # Each width, with the place after its last group.
    _widths: tuple[tuple[int, int], ...] = dataclasses.field(metadata={"static": True})

    @property
    def num_groups(self) -> int:
        """How many groups the data have."""
        return self._widths[-1][1]

    @compiled()
    def __call__(
        self,
        key: Array,
        params: PyTree,
        *,
        batch_size: int | None = None,
        num_particles: int | None = None,
        num_replicates: int = 2,
    ) -> MarginalEstimate:
        """An unbiased log likelihood, whose gradient in `params` is unbiased too.

        A group whose kept proposal does not suit `params` searches and adapts afresh.

        Args:
            key: A PRNG key. Use a new one at every step.
            params: Whatever the model takes, such as a Flax or Equinox module.
            batch_size: How many groups to draw, one from each of so many equal
                stretches. Their sum is scaled up. By default, all.
            num_particles: Those in a block. By default 32 for each component. Doubling
                it usually more than halves the variance.
            num_replicates: For each group. With one, the standard error is NaN.

        Returns:
            A `MarginalEstimate`. A bad group raises no error, so read `is_reliable`.

        Raises:
            ValueError: If the model reads a column that has gaps, or no numbers.
        """
        total, key = self.num_groups, checks.check_key(key)
        size = total if batch_size is None else batch_size
        size = checks.check_count("batch_size", size)
        if size > total:
            raise ValueError(
                f"batch_size is {size:,}, but there are only {total:,} groups."
            )
        if num_particles is None:
            num_particles = SET_SIZE * self._kept.components.loc.shape[1]
        counts = (
            checks.check_count("num_particles", num_particles),
            checks.check_count("num_replicates", num_replicates),
        )
        edges, places = np.arange(size + 1) * total // size, jnp.arange(size)
        if size < total:
            places = jax.random.randint(subkey(key, 0), (size,), edges[:-1], edges[1:])

        def estimate(key: Array, item: PyTree, place: Array) -> tuple[Array, ...]:
            kept = trees.take(self._kept, place)
            return self._model.estimate(key, self._start, item, params, kept, *counts)

        values, variances, reasons = self._map(
            estimate, subkey(key, 1), params, places, edges
        )
        scales = self._weights[places] * (np.diff(edges) if size < total else 1)
        terms, variances = (
            jnp.where(scales > 0, x, 0)
            for x in (scales * values, scales**2 * variances)
        )
        # Neighbours' differences show the error of taking one group for its stretch.
        gaps = jnp.diff(jax.lax.stop_gradient(terms))
        variance = size / total * variances.sum()
        if size < total:
            variance += (1 - size / total) * size * jnp.mean(gaps**2) / 2
        order = jnp.argsort(numbers := self._numbers[places])
        reasons = reasons[order]
        return MarginalEstimate(
            terms.sum(), jnp.sqrt(variance), reasons == 0, reasons, numbers[order]
        )

    def adapt(self, key: Array, params: PyTree) -> "Marginal":
        """The same function, with each group's proposal adapted to `params`.

        Later calls near those skip the search. It works under `jit`, and the result has
        the same structure, so it can be a loop's carry.
        """
        return dataclasses.replace(self, _kept=self._adapted(key, params))

    @compiled(jax.lax.stop_gradient)
    def _adapted(self, key: Array, params: PyTree) -> Kept:
        count = self._kept.components.loc.shape[1]

        def adapt(key: Array, item: PyTree, _: Array) -> Kept:
            return self._model.adapt(key, self._start, item, params, count)

        places, edges = jnp.arange(self.num_groups), np.arange(self.num_groups + 1)
        return self._map(adapt, checks.check_key(key), params, places, edges)

    def _map(
        self,
        function: Callable[[Array, PyTree, Array], PyTree],
        key: Array,
        params: PyTree,
        places: Array,
        edges: np.ndarray,
    ) -> PyTree:
        """`function(key, item, place)` at one place between each pair of edges."""

        def item_at(width: int, place: Array) -> PyTree:
            size = self._sizes[place]
            rows = self._first_rows[place] + jnp.minimum(jnp.arange(width), size - 1)
            return trees.take(self._rows, rows), size

        def at(width: int, place: Array) -> PyTree:
            return function(subkey(key, place), item_at(width, place), place)

        self._model.refuse_faulty_columns(self._start, item_at(1, places[0]), params)
        parts = [
            map_in_memory(hoist(functools.partial(at, width), places[0]), places[some])
            for width, some in self._stretches(edges)
        ]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)

    def _stretches(self, edges: np.ndarray) -> Iterator[tuple[int, slice]]:
        """Each width, with the stretches whose widest group has it."""
        start = 0
        for width, end in self._widths:
            stop = int(np.searchsorted(edges, end, side="right")) - 1
            if stop > start:
                yield width, slice(start, stop)
            start = stop

    def __repr__(self) -> str:
        return f"Marginal of {self.num_groups:,} groups"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Marginal holds your functions and data, and is not stored. Store "
            "params, and call marginal_likelihood again."
        )


def marginal_likelihood(
    log_prior: Callable[[PyTree, PyTree], Any],
    log_likelihood: Callable[[PyTree, PyTree, PyTree], Any],
    data: Any,
    initial_position: PyTree,
    *,
    groups: Any = None,
    weights: Any = None,
    num_components: int = 1,
    allow_missing: bool = False,
    fence: bool | None = None,
) -> Marginal:
    """The log likelihood of a latent-variable model, as a differentiable function.

    Each group of rows has its own latent x, which is integrated out, and all share
    `params`. This call lays the groups out on the host. What it returns is pure, and
    works under `jit`, `vmap`, `scan` and `grad`.

    Args:
        log_prior: `log_prior(x, params)` is the log density of one group's x. Keep
            every term that depends on `params`. Its support must not move with them.
        log_likelihood: `log_likelihood(x, row, params)` returns a scalar, for one row.
        data: A pytree of arrays with rows on the first axis, or a table. Every column
            of numbers goes to the device, so leave out large ones that are not read.
        initial_position: Where the search for each x starts: a pytree of real arrays.
        groups: A label for each row, or the names of the columns that have them.
        weights: A number for each row, or the name of a column. It is the same within a
            group, and multiplies that group's term.
        num_components: Those of each proposal. Each mode needs one, and a curved or
            very skewed posterior needs 4 or 16.
        allow_missing: Whether `log_likelihood` deals with NaN in the data itself.
        fence: Whether to search only within 20 scales of a mode, and to draw from
            lighter tails, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.

    Returns:
        A `Marginal`.

    Raises:
        ValueError: If a weight is negative or missing, or varies within a group.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> marginal = uis.marginal_likelihood(
        ...     lambda x, mean: norm.logpdf(x, mean), lambda x, y, _: norm.logpdf(y, x),
        ...     [1.0, 2.0, 3.0], 0.0,
        ... )
        >>> score = jax.grad(lambda mean: marginal(jax.random.key(0), mean).value)
        >>> round(float(score(0.0)))  # the sum of (y - mean) / 2
        3
    """
    source = read_table(data, groups)
    count = checks.check_count("num_components", num_components)
    each = None if weights is None else source.group_weights(weights)
    density, rows = Summed(log_prior, log_likelihood), source.read_all(allow_missing)
    return lay_out(density, rows, source.sorting, each, initial_position, count, fence)


def lay_out(
    log_density: OfGroup,
    rows: PyTree,
    sorting: Sorting,
    weights: np.ndarray | None,
    initial_position: PyTree,
    num_components: int,
    fence: bool | None,
) -> Marginal:
    flat, layout = flatten_position(initial_position)
    start = np.asarray(flat, jnp.result_type(float))
    if not np.isfinite(start).all():
        raise ValueError(f"initial_position must be finite: {initial_position}.")
    if not jax.tree.leaves(rows):
        raise ValueError(jax.tree.leaves(rows, is_unread)[0].fault)
    sizes = np.diff(sorting.starts, append=len(sorting.order))
    widths = choose_widths(sizes, sum(x[0].size for x in jax.tree.leaves(rows)))
    kinds = np.searchsorted(widths, sizes)
    numbers, ends = np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))
    weights = np.ones(len(sizes)) if weights is None else weights
    return Marginal(
        trees.as_jax(trees.take(rows, sorting.order)),
        jnp.asarray(sorting.starts[numbers]),
        jnp.asarray(sizes[numbers]),
        jnp.asarray(weights[numbers]),
        jnp.asarray(numbers),
        jnp.asarray(start),
        trees.as_jax(Kept.blank(start, num_components, len(sizes))),
        GroupModel(log_density, layout, fence),
        tuple(zip(widths.tolist(), ends.tolist(), strict=True)),
    )
