"""Does a proposal draw from its `log_prob`, and does it reach all of the target?

Give each draw a few Metropolis steps that target `log_prob`. If the draws follow it, a
point before and after its steps are exchangeable, so the change d in any statistic is
symmetric and Σd / √Σd² has tails no heavier than a normal's. This needs no derivative
and no normalising constant.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy import special

from jaxuis._blocks.records import PyTree
from jaxuis._jax import trees

ALARM = 6  # in standard deviations: 2 false alarms in 10⁹ for each statistic
_MAX_COORDINATES = 256  # that are watched; this bounds time and memory
_NUM_STEPS = 6  # of Metropolis, over which a wrong density's drift adds up
_LEAK = 1e-3  # of the target's mass

OnHost = Callable[[PyTree], np.ndarray]


def check_agreement(
    rng: np.random.Generator,
    particles: PyTree,
    log_weights: np.ndarray,
    log_prob: OnHost,
    log_density: OnHost,
) -> list[str]:
    """Warnings about the proposal. The density is called only to confirm a doubt."""
    kinds = [getattr(leaf.dtype, "kind", "?") for leaf in jax.tree.leaves(particles)]
    if not set(kinds) <= set("biuf"):  # there is no step for a key or a complex number
        return []
    split = len(log_weights) // 4
    step = _Step(rng, trees.take(particles, slice(split)))
    rows = split + np.flatnonzero(log_weights[split:] > -np.inf)
    if not rows.size:
        return []
    start, log_weights = trees.take(particles, rows), log_weights[rows]
    log_q = log_prob(start).astype(float)

    def where_it_matters(points: PyTree) -> np.ndarray:
        """Where the target is zero, `log_prob` may say what it likes."""
        return np.where(log_density(points) > -np.inf, log_prob(points), -np.inf)

    every_draw = trees.take(particles, slice(split, None))
    if _drifts(step, every_draw, log_prob) and _drifts(step, start, where_it_matters):
        return [
            "The proposal's log_prob is not the density of what its sample draws, so "
            "the estimates are biased. Check its parameters and Jacobian, and that it "
            "is -inf wherever sample never draws, in each component of a mixture too."
        ]

    after, is_real_step = step(start)
    has_left = is_real_step & ~(log_prob(after) > -np.inf)
    # If nearly every step leaves the support, that is a surface, and has no edge.
    if 0 < has_left.sum() < 0.9 * is_real_step.sum():
        # What would flow out of the support in one Metropolis step on the target.
        outside = log_density(trees.take(after, has_left)) - log_q[has_left]
        flows = np.minimum(log_weights[has_left], np.nan_to_num(outside, nan=-np.inf))
        if special.logsumexp(flows) - special.logsumexp(log_weights) > np.log(_LEAK):
            return [
                "The target has mass outside the proposal's support, which the "
                "estimates leave out. Use a proposal that covers it, or make "
                "log_density -inf there."
            ]
    return []


class _Step:
    """A symmetric random step, whose size and kind come from other draws."""

    def __init__(self, rng: np.random.Generator, others: PyTree) -> None:
        self.rng, self._others = rng, jax.tree.leaves(others)
        self._discrete = [i for i, x in enumerate(self._others) if is_discrete(x)]
        self._real = [
            i
            for i, leaf in enumerate(self._others)
            if i not in self._discrete and not is_on_a_sphere(leaf)
        ]

    def __call__(self, particles: PyTree) -> tuple[PyTree, np.ndarray]:
        """The particles after it, and for which it was the real leaves that moved."""
        leaves, structure = jax.tree.flatten(particles)
        real_share = len(self._real) / max(len(self._real + self._discrete), 1)
        is_real_step = self.rng.random(len(leaves[0])) < real_share
        if self._real:
            self._move_real(leaves, is_real_step)
        if self._discrete:
            self._move_discrete(leaves, ~is_real_step)
        return jax.tree.unflatten(structure, leaves), is_real_step

    def _move_real(self, leaves: list[np.ndarray], chosen: np.ndarray) -> None:
        """Along the gap between two other draws; all of it, to cross between modes."""
        first, second = self.rng.integers(len(self._others[0]), size=(2, len(chosen)))
        dimension = sum(leaves[i][0].size for i in self._real)
        sizes = 2.5 * self.rng.random(len(chosen)) / dimension**0.5
        sizes[self.rng.random(len(chosen)) < 0.2] = 1
        for i in self._real:
            gaps = self._others[i][first] - self._others[i][second]
            moved = leaves[i] + np.einsum("n,n...->n...", sizes * chosen, gaps)
            leaves[i] = moved.astype(leaves[i].dtype)

    def _move_discrete(self, leaves: list[np.ndarray], chosen: np.ndarray) -> None:
        """Between values that were drawn, as nothing is known of any other."""
        seen, own = (
            _row_labels([x[i] for i in self._discrete]) for x in (self._others, leaves)
        )
        labels, rows = np.unique(seen, return_index=True)
        jumps = chosen & np.isin(own, labels)
        picks = self.rng.choice(rows, jumps.sum())
        for i in self._discrete:
            leaves[i] = leaves[i].copy()
            leaves[i][jumps] = self._others[i][picks]


def _drifts(step: _Step, start: PyTree, log_prob: OnHost) -> bool:
    """Whether Metropolis steps on `log_prob` carry these draws anywhere."""
    points = start
    log_q = first_log_q = log_prob(start).astype(float)
    for _ in range(_NUM_STEPS):
        proposed = step(points)[0]
        new_log_q = log_prob(proposed)
        with np.errstate(invalid="ignore"):
            moves = -step.rng.exponential(size=len(log_q)) < new_log_q - log_q
        points, log_q = _where(moves, (proposed, new_log_q), (points, log_q))
    changes = _changes(_columns(start, first_log_q), _columns(points, log_q))
    return bool(
        np.any(changes.sum(axis=0) ** 2 > ALARM**2 * np.sum(changes**2, axis=0))
    )


def _where(mask: np.ndarray, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: np.where(mask, a.T, b.T).T, if_true, if_false)


def is_discrete(leaf: np.ndarray) -> bool:
    """Some libraries hold counts as floats."""
    if leaf.dtype.kind != "f":
        return True
    flat = _flat(leaf)[:, :_MAX_COORDINATES]
    distinct = 1 + np.count_nonzero(np.diff(np.sort(flat, axis=0), axis=0), axis=0)
    is_lattice = (distinct < len(leaf) / 4) | np.all(flat == np.round(flat), axis=0)
    return bool(np.any(is_lattice & (distinct > 1)) or np.all(distinct == 1))


def is_on_a_sphere(leaf: np.ndarray) -> bool:
    norms = np.linalg.norm(_flat(leaf), axis=1)
    return bool(np.ptp(norms) < 100 * np.finfo(leaf.dtype).eps * norms.max())


def _row_labels(leaves: list[np.ndarray]) -> np.ndarray:
    rows = np.ascontiguousarray(
        np.hstack([_flat(leaf) for leaf in leaves], dtype=float)
    )
    return np.array([hash(row.tobytes()) for row in rows])


def _flat(leaf: np.ndarray) -> np.ndarray:
    return leaf.reshape(len(leaf), -1)


def _columns(particles: PyTree, log_q: np.ndarray) -> np.ndarray:
    parts = [_flat(leaf)[:, :_MAX_COORDINATES] for leaf in jax.tree.leaves(particles)]
    return np.hstack([log_q[:, None], *parts], dtype=float)[:, :_MAX_COORDINATES]


def _changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The change in a bounded measure of each column's place, and of its distance."""
    with np.errstate(invalid="ignore"):
        low, middle, high = np.quantile(before[:2048], [0.1, 0.5, 0.9], axis=0)
        unit = np.where(high > low, high - low, 1)
        old, new = (np.tanh((x - middle) / unit) for x in (before, after))
    return np.nan_to_num(np.hstack([new - old, new**2 - old**2]))
