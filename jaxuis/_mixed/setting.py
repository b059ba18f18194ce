"""What a fit was given: the model, the data and the options."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks
from jaxuis._many.groups import Groups
from jaxuis._many.job import Job, Shards
from jaxuis._many.reading import read_model
from jaxuis._many.tables import Source
from jaxuis._mixed import solvers
from jaxuis._mixed.model import GroupDensity, MixedModel
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.parameters import Parameters
from jaxuis._summaries.posterior import read_levels


@dataclasses.dataclass(frozen=True)
class Options:
    """`maximum_likelihood` describes them."""

    quantiles: Sequence[float] = ()
    num_draws: int = 0
    tolerance: float = 0.03
    max_iterations: int = 400
    max_seconds: float | None = None
    max_cost: float | None = None
    allow_missing: bool = False
    fence: bool | None = None
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        read_levels(self.quantiles)
        for name in ("num_draws", "max_iterations"):
            checks.check_count(name, getattr(self, name), minimum=0)
        checks.check_positive("tolerance", self.tolerance)
        for name in ("max_seconds", "max_cost"):
            if getattr(self, name) is not None:
                checks.check_positive(name, getattr(self, name))

    def job(self, **options: Any) -> Job:
        """For the groups' own integrals. `options` are those of `estimate_each`."""
        names = "allow_missing", "fence", "devices", "progress"
        own = {name: getattr(self, name) for name in names}
        return Job(**{"tolerance": None, **own, **options})


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """`weights` has one for each group, or is None."""

    density: GroupDensity
    parameters: Parameters
    source: Source
    initial_position: PyTree
    weights: np.ndarray | None
    options: Options

    def read(self, params: np.ndarray) -> tuple[MixedModel, Groups]:
        """The model from these free coordinates, and the columns that it reads."""
        model = MixedModel(self.density, self.parameters, self.initial_position, params)
        return model, read_model(model, self.source, self.options.allow_missing).groups

    def objective(self, key: Array, model: MixedModel, groups: Groups) -> Objective:
        shards = Shards(model, groups, self.options.fence, self.options.devices)
        weights = np.ones(len(groups)) if self.weights is None else self.weights
        return Objective(model, shards, weights, key)


@contextlib.contextmanager
def passing_over_groups() -> Iterator[None]:
    """Each shard stays on one device, and a wild step may give NaN."""
    with jax.set_mesh(None), np.errstate(all="ignore"), solvers.explaining_solvers():
        yield
