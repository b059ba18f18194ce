"""One problem: a log density and f, both of a flat position."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxuis._jax.closures import Closure, has_open_ended_work, vary_like
from jaxuis._jax.columnwise import map_columns
from jaxuis._jax.memory import call_unfused
from jaxuis.proposals._adaptive.refine import heavy_df
from jaxuis.proposals._distributions.elliptical import default_df

State = TypeVar("State")


class Form(NamedTuple):
    """What all the problems of a batch have in common.

    Attributes:
        size: The coordinates of a position.
        num_values: The coordinates of f.
        fence: Whether to stay near the modes, since the density could take for ever at
            a wild point.
    """

    size: int
    dtype: np.dtype
    num_values: int
    wants_log_z: bool
    fence: bool

    @classmethod
    def of(
        cls, evaluate: Closure, size: int, wants_log_z: bool, fence: bool | None
    ) -> "Form":
        values = evaluate.output_types()[1]
        return cls(
            size, values.dtype, values.size, wants_log_z, needs_fence(evaluate, fence)
        )

    @property
    def num_answers(self) -> int:
        """The means of f, and then log Z if it is wanted."""
        return self.num_values + self.wants_log_z

    @property
    def df(self) -> int:
        """The proposal's degrees of freedom. Lighter tails draw fewer wild points."""
        return (default_df if self.fence else heavy_df)(self.size)

    def answers(self, of_f: Any, of_log_z: Any) -> Any:
        """Join them on the last axis, with log Z only if wanted. In NumPy or JAX."""
        xp = of_f.__array_namespace__()
        last = xp.broadcast_to(xp.asarray(of_log_z, of_f.dtype), of_f.shape[:-1])
        return xp.concatenate([of_f, last[..., None]], -1)[..., : self.num_answers]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Its leaves are the data.

    Attributes:
        log_density: Of a position. Only this is differentiated by the search.
        evaluate: Gives the log density, and f as a vector.
    """

    log_density: Closure
    evaluate: Closure
    form: Form = dataclasses.field(metadata={"static": True})

    def at(self, points: Array) -> tuple[Array, Array]:
        """The log density and f at points of shape (d, n), with n last in both."""
        return call_unfused(map_columns, self.evaluate, points)


def needs_fence(function: Closure, fence: bool | None = None) -> bool:
    """The user's choice; by default, whether a wild point could take for ever."""
    return has_open_ended_work(function.program.jaxpr) if fence is None else bool(fence)


def repeat(
    count: Any, step: Callable[[Any, State], State], first: State, like: Any
) -> State:
    """`lax.fori_loop`, whose state varies between devices wherever `like` does.

    A batch shares its `count`, which may be traced. So one program serves any number.
    """
    return jax.lax.fori_loop(
        0, count, lambda *x: vary_like(step(*x), like), vary_like(first, like)
    )
