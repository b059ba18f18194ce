"""From the free vector that a fit moves to the parameters that the user sees."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax.layout import Layout, as_vector, flatten_position
from jaxuis._summaries.text import coordinate_names, leaf_names


class Constraint(NamedTuple):
    """A map from the real line to one array of parameters.

    Attributes:
        is_elementwise: Whether each coordinate is a monotone function of its own.
    """

    forward: Callable[[Any], Any] = lambda x: x
    inverse: Callable[[Any], Any] = lambda x: x
    lower: Any = -np.inf
    upper: Any = np.inf
    is_elementwise: bool = True


class Parameters:
    """Some may be fixed or constrained, and some have names.

    Attributes:
        layout: That of the user's `params`. `names`, `is_fixed` and `bounds` are flat.
        start: The free coordinates, on the real line.
    """

    def __init__(
        self,
        initial: PyTree,
        fixed: Mapping[str, Any] | Sequence[str],
        names: Any,
        constraints: Sequence[Constraint] | None = None,
    ) -> None:
        with jax.enable_x64():
            flat, self.layout = flatten_position(initial)
        shapes = self.layout.shapes
        self._constraints = constraints or [Constraint()] * len(shapes)
        self._leaves = np.repeat(np.arange(len(shapes)), [*map(math.prod, shapes)])
        self.names = _with_labels(self.layout, names)
        self.bounds = np.hstack(
            [
                [np.broadcast_to(end, shape).ravel() for end in (x.lower, x.upper)]
                for x, shape in zip(self._constraints, shapes, strict=True)
            ]
        )
        values, self.is_fixed = self._hold(np.array(flat, float), fixed)
        with jax.enable_x64():
            leaves = jax.tree.leaves(self.layout.unflatten(values))
            pairs = zip(self._constraints, leaves, strict=True)
            real = [np.array(constraint.inverse(x)) for constraint, x in pairs]
        self._base, self._real = as_vector(real), Layout.of(real)
        self._is_free, self.free_names = self._free_coordinates()
        self.start = self._base[self._is_free]
        if np.isnan(self._base).any() or not np.isfinite(self.start).all():
            raise ValueError(
                "initial_params must be finite, and inside any constraints: "
                f"{self.layout.as_result(values)}."
            )
        if not self.start.size:
            raise ValueError(
                "Every parameter is fixed. For the log likelihood at given values, use "
                "marginal_likelihood."
            )

    def __call__(self, free: Array) -> PyTree:
        """The user's `params`."""
        if not self._is_free.all():
            base = jnp.asarray(self._base.astype(free.dtype))
            free = base.at[np.flatnonzero(self._is_free)].set(free)
        pairs = zip(self._constraints, self._real.unflatten(free), strict=True)
        leaves = [constraint.forward(x) for constraint, x in pairs]
        return jax.tree.unflatten(self.layout.structure, leaves)

    def on_host(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same as a vector, and its Jacobian, in float64."""

        def twice(free: Array) -> tuple[Array, Array]:
            return (self.layout.flatten(self(free)),) * 2

        with jax.enable_x64():
            jacobian, values = jax.jit(jax.jacfwd(twice, has_aux=True))(
                free.astype(float)
            )
        return np.array(values), np.where(self.is_fixed[:, None], 0, np.array(jacobian))

    def places(self, name: str) -> np.ndarray:
        """Those of the coordinate, or of the whole array, that has this name."""
        leaves = leaf_names(self.layout, "params")
        if name in self.names:
            return np.array([self.names.index(name)])
        if name in (by_number := coordinate_names(self.layout, "params")):
            return np.array([by_number.index(name)])
        if name in leaves:
            return np.flatnonzero(self._leaves == leaves.index(name))
        raise ValueError(_unknown(name, self.names))

    def _hold(
        self, values: np.ndarray, fixed: Mapping[str, Any] | Sequence[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        is_fixed = np.zeros(len(values), bool)
        for name in [fixed] if isinstance(fixed, str) else fixed:
            is_fixed[places := self.places(name)] = True
            if isinstance(fixed, Mapping):
                if np.size(fixed[name]) not in (1, len(places)):
                    raise ValueError(
                        f"{name!r} has {len(places)} coordinates, but fixed gives it "
                        f"{np.size(fixed[name])}."
                    )
                values[places] = np.ravel(fixed[name])
        return values, is_fixed

    def _free_coordinates(self) -> tuple[np.ndarray, list[str]]:
        """Whether each coordinate on the real line is free, and the names of those."""
        flags, names = [], []
        for i, leaf in enumerate(leaf_names(self.layout, "params")):
            own, size = (
                np.flatnonzero(self._leaves == i),
                math.prod(self._real.shapes[i]),
            )
            if self._constraints[i].is_elementwise:
                flags += [*~self.is_fixed[own]]
                names += [self.names[place] for place in own]
                continue
            if self.is_fixed[own].any() != self.is_fixed[own].all():
                raise ValueError(
                    f"The entries of {leaf!r} constrain each other. Fix all or none."
                )
            flags += [not self.is_fixed[own[0]]] * size
            names += [f"{leaf} (free coordinate {k})" for k in range(size)]
        return np.array(flags), [
            x for x, flag in zip(names, flags, strict=True) if flag
        ]


def pseudo_inverse(jacobian: np.ndarray) -> np.ndarray:
    """A column counts even if it is tiny, as it is near a bound."""
    sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    return np.linalg.pinv(jacobian / sizes) / sizes[:, None]


def _with_labels(layout: Layout, given: Any) -> list[str]:
    """The name of each coordinate."""
    names, leaves = coordinate_names(layout, "params"), leaf_names(layout, "params")
    if given is None:
        return names
    is_bare = not isinstance(given, Mapping)
    if is_bare and len(leaves) > 1:
        raise TypeError(
            f"params has the arrays {leaves}, so names must say which it labels, as in "
            f"names={{{leaves[0]!r}: [...]}}."
        )
    starts = np.cumsum([0, *map(math.prod, layout.shapes)])
    for leaf, labels in ({leaves[0]: given} if is_bare else given).items():
        if leaf not in leaves:
            raise ValueError(_unknown(leaf, leaves))
        first, last = starts[leaves.index(leaf) :][:2]
        labels = [labels] if isinstance(labels, str) else [*map(str, labels)]
        if not len(labels) == len({*labels}) == last - first:
            raise ValueError(
                f"{leaf!r} needs {last - first} different names, but they are {labels}."
            )
        names[first:last] = labels if is_bare else [f"{leaf}[{x}]" for x in labels]
    return names


def _unknown(name: Any, known: list[str]) -> str:
    nearest = difflib.get_close_matches(str(name), known, n=8, cutoff=0)
    return f"No parameter is named {name!r}. The nearest names are {nearest}."
