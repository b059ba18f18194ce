"""The records that pass between the user and the library."""

import dataclasses
import enum
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
from jax import Array

from jaxuis._jax.trees import PyTree

LogDensity: TypeAlias = Callable[[PyTree], Any]
TestFunction: TypeAlias = Callable[[PyTree], PyTree]
BlockFunction: TypeAlias = Callable[[Array], tuple[Array, PyTree]]


class Status(enum.IntEnum):
    """How a replicate ended. Anything but `OK` comes with a NaN value."""

    OK = 0
    MAX_STEPS = 1
    INVALID_WEIGHT = 2
    ZERO_WEIGHTS = 3
    NONFINITE_VALUE = 4
    OVERFLOW = 5
    TRUNCATED = 6
    NO_MODE = 7
    NOT_POSITIVE_DEFINITE = 8
    DIVERGED = 9
    NONFINITE_GRADIENT = 10

    @property
    def advice(self) -> str:
        """The cause and the cure, in plain words."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "Nothing went wrong.",
    Status.MAX_STEPS: (
        "The chains did not meet within max_steps, because one block outweighed "
        "all the others. Widen the proposal, or raise num_particles or max_steps."
    ),
    Status.INVALID_WEIGHT: (
        "A log weight was NaN or +inf. Make log_density return -inf outside its "
        "support, and check that the proposal's log_prob is finite at its own draws. "
        'To count NaN as zero density, pass on_nan="empty" to proposals.fit. For a '
        "state_space, evidence names the time at fault."
    ),
    Status.ZERO_WEIGHTS: (
        "The proposal missed the target's support in max_redraws blocks in a row. "
        "Move it onto the support, or raise num_particles or max_redraws. For a "
        "state_space, evidence names the time at fault."
    ),
    Status.NONFINITE_VALUE: (
        "f, or a block's value, was NaN or infinite where the weight is positive. "
        "Make it finite wherever the target has mass."
    ),
    Status.OVERFLOW: (
        "1/Z is outside the floating-point range. Use the sign and log_abs fields, "
        "subtract a constant from log_density, or turn on jax_enable_x64."
    ),
    Status.TRUNCATED: (
        "The random truncation level passed its cap. Raise max_levels (MLMC) or "
        "max_terms (Taylor)."
    ),
    Status.NO_MODE: (
        "The Laplace fit found no mode. Start where log_density is finite, check "
        "that the target is proper, raise max_iterations, or use proposals.fit. If the "
        "data are large beside their spread, rounding may hide it: use float64."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "The Laplace fit stopped where the negative Hessian is not positive "
        "definite: a saddle, or a direction that the target leaves flat. Start "
        "elsewhere, add a prior, or use proposals.fit."
    ),
    Status.DIVERGED: (
        "The Taylor series for 1/Z does not settle: the blocks' weights are too "
        "uneven for it, or its tuning underestimates Z. Raise num_particles and tune "
        "again, or use the coupling."
    ),
    Status.NONFINITE_GRADIENT: (
        "The gradient of log_density is NaN or infinite at a particle that counts. In "
        "a state_space, a move with no noise in some coordinate does that: keep that "
        "coordinate out of the state. For any other cause, take jax.grad of "
        "log_density at one particle under jax.debug_nans, which shows the line."
    ),
}


class Estimate(NamedTuple):
    """One replicate of an estimator, or a batch of them on leading axes.

    Attributes:
        value: The estimate, a pytree. NaN unless `status` is `Status.OK`.
        cost: Weight evaluations spent. A float, so that a sum cannot wrap around.
        meeting_time: Steps until the chains met; 0 for methods without a coupling.
        status: A `Status`, as an integer.
    """

    value: PyTree
    cost: Array
    meeting_time: Array
    status: Array


class Block(NamedTuple):
    """One importance-sampling run: its log Ẑ, and its estimate of anything."""

    log_z: Array
    value: PyTree


@dataclasses.dataclass(eq=False)
class KnownBlock:
    """A block function of the library's own, with what `debias` should know of it.

    Attributes:
        draw: `draw(key)` gives the block. Calling this object does the same.
        cost: Weight evaluations in a block.
        status: The `Status` of the proposal.
    """

    draw: Callable[[Array], Block]
    cost: float
    status: Any

    def __call__(self, key: Array) -> Block:
        return self.draw(key)


# Any library's distribution, whose attributes are probed. It may have only `log_prob`.
Law = Any


class Distribution(Protocol):
    """A `Proposal`, or a distribution of NumPyro, Distrax, TFP or FlowJAX."""

    @property
    def sample(self) -> Callable[..., PyTree]:
        """Draws from it, with the arguments that its own library takes."""

    @property
    def log_prob(self) -> Callable[..., Any]:
        """The log density of one draw."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """A distribution to draw particles from.

    It is a pytree, so it can enter and leave `jit` and `vmap`. Bind parameters
    with `jax.tree_util.Partial` to make them its leaves.

    Attributes:
        sample: `sample(key, n)` gives n particles on a leading axis.
        log_prob: `log_prob(particle)` is a scalar, normalised wherever Z matters.
        info: What `proposals.laplace` or `fit` found; otherwise None.
    """

    sample: Callable[[Array, int], PyTree]
    log_prob: LogDensity
    info: Any = None
    _caveats: Any = dataclasses.field(default=None, kw_only=True)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        functions = _as_pytree(self.sample), _as_pytree(self.log_prob)
        return (*functions, self.info, self._caveats), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, ...]) -> "Proposal":
        return cls(*children[:3], _caveats=children[3])

    def __repr__(self) -> str:
        return f"Proposal(sample, log_prob, info={self.info!r})"


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WeightedProposal:
    """Any sampler of properly weighted particles: SMC, annealing, a particle filter.

    The particles may depend on each other, and need no density. All that is asked is
    that for every f,

        E[(1/n) Σ exp(log_weightᵢ) f(xᵢ)] = ∫ f(x) exp(log_density(x)) dx.

    Nothing can check this, and a sampler that tunes itself on its own particles breaks
    it. Like `Proposal`, this is a pytree.

    Attributes:
        draw: `draw(key, log_density, n)` gives `(particles, log_weights)`, with n on
            the leading axis of every leaf. `log_density` takes one particle.
        cost: Evaluations of the density for each particle.
        info: What `proposals.annealed` found; otherwise None.

    Examples:
        >>> def mirrored(key, log_density, n):  # in pairs, x and -x
        ...     x = 1.5 * jax.random.normal(key, ((n + 1) // 2,))
        ...     x = jnp.concatenate([x, -x])[:n]
        ...     log_q = jax.scipy.stats.norm.logpdf(x, scale=1.5)
        ...     return x, jax.vmap(log_density)(x) - log_q
        >>> summary = uis.estimate(
        ...     jax.random.key(0), lambda x: -(x - 1) ** 2 / 2,
        ...     uis.WeightedProposal(mirrored),
        ... )
        >>> round(float(summary.mean), 1)
        1.0
    """

    draw: Callable[[Array, LogDensity, int], tuple[PyTree, Array]]
    cost: float = 1
    info: Any = dataclasses.field(default=None, kw_only=True)
    _caveats: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise TypeError(
                f"draw must be a function of (key, log_density, n), not {self.draw!r}."
            )
        if not isinstance(self.cost, numbers.Real):
            raise TypeError(f"cost must be a Python number, but it is {self.cost!r}.")
        if not 0 < self.cost < math.inf:
            raise ValueError(
                f"cost must be positive and finite, but it is {self.cost}."
            )

    def tree_flatten(self) -> tuple[tuple[Any, ...], float]:
        return (_as_pytree(self.draw), self.info, self._caveats), self.cost

    @classmethod
    def tree_unflatten(
        cls, cost: float, children: tuple[Any, ...]
    ) -> "WeightedProposal":
        proposal = object.__new__(cls)  # unchecked, as JAX also rebuilds with stand-ins
        draw, info, caveats = children
        proposal.__dict__.update(draw=draw, cost=cost, info=info, _caveats=caveats)
        return proposal

    def __repr__(self) -> str:
        return f"WeightedProposal(draw, cost={self.cost}, info={self.info!r})"


AnyProposal: TypeAlias = Distribution | WeightedProposal


def _as_pytree(function: Any) -> Any:
    """Turn a plain function, which JAX would take for a leaf, into a node."""
    is_plain = callable(function) and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else function
