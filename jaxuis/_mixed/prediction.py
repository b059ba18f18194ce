"""`fit.predict`: each new row is a problem for the engine.

Its target is its group's posterior, or the prior. Further draws then show how the
mean moves with the parameters, which carries their error over.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks, trees
from jaxuis._jax.compiling import QUICK_TO_COMPILE, threaded_program
from jaxuis._jax.layout import flatten_position
from jaxuis._many.groups import Groups, with_every_column
from jaxuis._many.model import Model
from jaxuis._many.programs import Programs
from jaxuis._many.reading import columns_read
from jaxuis._many.shard import Shard, Trial
from jaxuis._many.tables import Source, read_table
from jaxuis._mixed.setting import Setting
from jaxuis._mixed.slopes import slopes
from jaxuis._runs.workers import Workers
from jaxuis._summaries.prediction import Prediction
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.summaries import Summaries


def predict(
    key: Array,
    setting: Setting,
    known: Groups,
    estimates: tuple[np.ndarray, np.ndarray],
    fn: Callable[..., PyTree],
    data: Any,
    groups: Any,
) -> Prediction:
    """`estimates` is the free coordinates, and their covariance."""
    key, source = checks.check_key(key), read_table(data, None)
    owners = np.full(len(source.sorting.order), -1)
    if groups is not None:
        owners = _owners(read_table(data, groups), known)
    predictor = _Predictor(setting, known, estimates[0], fn)
    new = predictor.read(source, has_new_groups=bool(np.any(owners < 0)))
    stretches = known.sorting.starts[owners], known.sizes[owners]
    problems = read_table((new.rows, *stretches), None)

    kinds = {x: np.isin(owners, some) for x, some in known.by_width().items()}
    table = variances = None
    basis = _factor(estimates[1])
    for width, is_chosen in ({0: owners < 0} | kinds).items():
        if (chosen := np.flatnonzero(is_chosen)).size:
            model = predictor.model(width)
            found, more = _solve(key, setting, model, problems, chosen, basis)
            if table is None:
                table, variances = found._table, more
            trees.put_rows(
                (table, variances), chosen, trees.take((found._table, more), chosen)
            )
    assert table is not None and variances is not None
    table.reasons[new.has_gap], table.mean[new.has_gap] = Reason.MISSING_DATA, np.nan
    errors = np.sqrt(variances + table.error**2) + 0 * table.mean
    rows = Summaries(new.labels, table, found._layout, _label_names=new.sorting.names)
    return Prediction(owners < 0, rows, errors)


class _Predictor:
    """A problem's one row is the new row, and the stretch of its group's old rows."""

    def __init__(
        self,
        setting: Setting,
        known: Groups,
        params: np.ndarray,
        fn: Callable[..., Any],
    ) -> None:
        self.density, self.setting, self.fn = setting.density, setting, fn
        self.known, self.parameters = known, setting.parameters
        self.flat = params.astype(jnp.result_type(float))
        start, layout = flatten_position(setting.initial_position)
        self.example = (
            layout.unflatten(start),
            self.parameters(jnp.array(self.flat)),
        )

    @functools.cached_property
    def _read_by_prior(self) -> list[Any]:
        """In a NumPyro model, a group's own columns may shape its prior."""
        x, params = self.example

        def use(rows: PyTree) -> PyTree:
            given = x, with_every_column(rows), params
            return self.density.prior(*given), self.density.latent_sites(*given)

        return columns_read(use, self.known)

    def read(self, source: Source, has_new_groups: bool) -> Groups:
        """The columns of the new data that are needed."""
        (x, params), old = self.example, self.known.example(int(self.known.sizes[0]))[0]

        def use(rows: PyTree) -> PyTree:
            row = trees.take(rows, 0)
            sites = self.density.latent_sites(x, with_every_column(old), params)
            return self.fn(sites, row, params), has_new_groups and self._for_prior(row)

        return source.read(use, self.setting.options.allow_missing)

    def model(self, width: int) -> Model:
        """For the groups that are padded to this width; 0 for the prior."""

        def given(item: PyTree, flat: Array, old: PyTree) -> tuple[PyTree, ...]:
            (row, first, size), params = (
                trees.take(item, 0),
                self.parameters(flat),
            )
            if not width:
                return row, self._for_prior(row), None, params
            places = jnp.arange(width)
            rows = trees.take(old, first + jnp.minimum(places, size - 1))
            return row, with_every_column(rows), places < size, params

        def log_density(x: PyTree, item: PyTree, _: Array, *shared: PyTree) -> Array:
            _, rows, is_real, params = given(item, *shared)
            if not width:
                return self.density.prior(x, rows, params)
            return self.density(x, rows, is_real, params)

        def value(x: PyTree, item: PyTree, _: Array, *shared: PyTree) -> PyTree:
            row, rows, _, params = given(item, *shared)
            return self.fn(self.density.latent_sites(x, rows, params), row, params)

        old = trees.take(self.known.rows, self.known.sorting.order) if width else None
        position, shared = self.setting.initial_position, (self.flat, old)
        return Model(log_density, lambda found, _: found, position, shared, value)

    def _for_prior(self, row: PyTree) -> PyTree:
        """A group of one row, shaped like the old ones."""
        old = with_every_column(trees.as_jax(self.known.example(1)[0]))
        if not (names := self._read_by_prior):
            return old
        if not isinstance(old, dict):
            return trees.take(row, None)
        if missing := [name for name in names if name not in row]:
            raise ValueError(
                f"The prior reads the columns {missing}. Add them to data."
            )
        return old | {name: row[name][None] for name in names}


def _owners(source: Source, known: Groups) -> np.ndarray:
    """For each new row, the number of its group in the fit, or -1."""
    labels, order, starts = source.sorting[:3]
    numbers = {label: i for i, label in enumerate(known.labels)}
    found = np.array([numbers.get(label, -1) for label in labels])
    kinds = [_kind(x[0]) for x in (labels, known.labels)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"The fit has labels like {known.labels[:1].tolist()[0]!r}, but groups "
            f"gives {labels[:1].tolist()[0]!r}. Convert them. For population averages, "
            "leave out groups."
        )
    owners = np.empty(len(order), int)
    owners[order] = np.repeat(found, np.diff(starts, append=len(order)))
    return owners


def _kind(label: Any) -> Any:
    return [*map(_kind, label)] if isinstance(label, tuple) else isinstance(label, str)


def _solve(
    key: Array,
    setting: Setting,
    model: Model,
    problems: Source,
    chosen: np.ndarray,
    basis: np.ndarray,
) -> tuple[Summaries, np.ndarray]:
    """The means, and the variances that the parameters give them."""
    parts, basis = [], basis.astype(model.start.dtype)

    @functools.cache
    def slopes_of(programs: Programs) -> Callable[..., Array]:
        options: dict[str, Any] = {"identity": None, "effort": QUICK_TO_COMPILE}
        return threaded_program(slopes, programs.code, programs.form, **options)

    def visit(shard: Shard, trial: Trial) -> None:
        frozen = trial.prepared.adapted, trial.attempt.num_components
        found = slopes_of(shard.programs)(trial.tile, *frozen, basis)
        own = np.sum(trial.fetch(found).astype(float) ** 2, axis=2)
        parts.append((shard.numbers[trial.members[trial.is_final]], own))

    found = setting.options.job().run(key, model, problems, chosen, visit)
    variances = np.zeros_like(found._table.mean)
    for numbers, own in parts:
        variances[numbers] = own
    return found, Workers(setting.options.devices).gather(variances)


def _factor(covariance: np.ndarray) -> np.ndarray:
    """A square root, which a singular sandwich has too. NaN if an error is NaN."""
    if not np.isfinite(covariance).all():
        return np.full((len(covariance), 1), np.nan)
    scales = np.sqrt(np.diag(covariance))[:, None] + 1e-150
    values, vectors = np.linalg.eigh(covariance / scales / scales.T)
    return scales * vectors * np.sqrt(np.maximum(values, 0))
