"""What fixed draws show of the groups at some parameters, on the host."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxuis.proposals._distributions.component import Component


class Laws(NamedTuple):
    """The groups' proposals. Fixed draws take a mixture only for several modes.

    Attributes:
        single: A `Component` for each group, which follows its posterior.
        num_components: What the engine chose, and so what the chains take.
        mixtures: Those of this host's groups that have several, by their numbers.
    """

    single: Any
    num_components: np.ndarray
    has_modes: np.ndarray
    mixtures: dict[int, Component]

    def for_fixed_draws(self) -> "Laws":
        return self._replace(
            num_components=np.where(self.has_modes, self.num_components, 1)
        )


class Terms(NamedTuple):
    """A row for each group, of its log Ẑ and then its score. Or differences of those.

    Attributes:
        noise: Half the gap between the two halves of the draws.
        bias: Their mean, less the value.
    """

    value: np.ndarray
    noise: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, halves: np.ndarray) -> "Terms":
        shares = special.softmax(halves[..., :1], axis=1)
        value = np.sum(shares * halves, axis=1)
        value[:, 0] = np.logaddexp(*halves[..., 0].T) - np.log(2)
        # A half with no weight says nothing of the noise.
        one, other = np.where(shares > 0, halves, value[:, None]).swapaxes(0, 1)
        return cls(value, (one - other) / 2, (one + other) / 2 - value)

    def total(self, basis: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The sum over the groups, and its error; with the score along some columns."""
        value, noise, bias = self.value.sum(axis=0), self.noise, self.bias.sum(axis=0)
        if basis is not None:
            value, noise, bias = (
                np.concatenate([x[..., :1], x[..., 1:] @ basis], -1)
                for x in (value, noise, bias)
            )
        return value, np.sqrt(np.sum(noise**2, axis=0) + bias**2)


def contrast(*pairs: tuple[float, "Point"]) -> Terms:
    """A weighted sum of some points' terms."""
    each = ([weight * x for x in point.terms] for weight, point in pairs)
    return Terms(*map(sum, zip(*each, strict=True)))  # type: ignore[arg-type]


class Point(NamedTuple):
    """The groups at some parameters, on fixed draws.

    Attributes:
        own: Each group's log Ẑ and score. `terms` has them times its weight.
        moments: The mean and the standard deviation of each group's x.
        efficiency: Each one's effective sample size, for each draw.
        num_parts: The parts in each half of the draws, from each component.
    """

    params: np.ndarray
    terms: Terms
    own: np.ndarray
    weights: np.ndarray
    moments: np.ndarray
    efficiency: np.ndarray
    has_edge: np.ndarray
    laws: Laws
    num_parts: int

    @property
    def log_likelihood(self) -> float:
        return self.terms.value[:, 0].sum()

    @property
    def score(self) -> np.ndarray:
        return self.terms.value[:, 1:].sum(axis=0)

    @property
    def scores(self) -> np.ndarray:
        """A row for each group. Their outer product estimates the information."""
        return np.sqrt(self.weights)[:, None] * self.own[:, 1:]

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.terms.value).all(axis=1)
