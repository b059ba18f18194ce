"""`fit`: adapt a heavy-tailed proposal to a target, then freeze it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxuis._blocks.records import LogDensity, Proposal, PyTree
from jaxuis._jax import checks, trees
from jaxuis._jax.keys import host_generator
from jaxuis._jax.layout import Layout, flatten_position
from jaxuis._runs.progress import progress_bar
from jaxuis.diagnostics import WeightReport
from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._adaptive.modes import Found, Mode, find_modes
from jaxuis.proposals._adaptive.pmc import Candidate, adapt
from jaxuis.proposals._adaptive.tails import with_safe_tails
from jaxuis.proposals._adaptive.target import BoundingBox, Target
from jaxuis.proposals._adaptive.verdict import diagnose
from jaxuis.proposals._distributions.elliptical import Elliptical, default_df
from jaxuis.proposals._search.problem import needs_fence

_ON_NAN = ("auto", "empty", "fail")
_ON_THE_HOST = "proposals.fit cannot run under jit, vmap or grad. Use laplace there."


class FitInfo(NamedTuple):
    """How good a fitted proposal is, and what it took. Print it for a short report.

    Attributes:
        weights: A `diagnostics.WeightReport` on fresh draws from the final proposal.
        cost: Evaluations of the density; a Hessian counts as one for each dimension.
        num_rounds: Rounds of adaptation.
        num_components: Student-t components, without the defensive ones.
        df: Their degrees of freedom.
        used_laplace: Whether the search for a mode succeeded.
    """

    weights: WeightReport
    cost: int
    num_rounds: int
    num_components: int
    df: float
    used_laplace: bool

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The heaviest first, each with `position`, `log_density` and `share`."""
        return self.weights.modes

    def __str__(self) -> str:
        shares = ", ".join(f"{mode.share:.2g}" for mode in self.modes)
        return (
            f"Components: {self.num_components}, with {self.df:g} degrees of freedom\n"
            f"Modes, by share of the mass: {shares or 'none found'}\n"
            f"Weights: {self.weights}\n"
            f"Rounds: {self.num_rounds}, with {self.cost:,} evaluations"
        )


def fit(
    key: Array,
    log_density: LogDensity,
    initial_position: PyTree,
    *,
    num_draws: int = 16_384,
    max_rounds: int = 50,
    max_components: int = 32,
    on_nan: str = "auto",
    fence: bool | None = None,
    other_starts: Sequence[PyTree] = (),
    search_modes: bool = True,
    progress: bool | None = None,
) -> Proposal:
    """A mixture of Student-t laws adapted to the target, with a `FitInfo` as `info`.

    This is mixture population Monte Carlo, with defensive components. It climbs to the
    target's modes from `initial_position` and from hundreds of dispersed starts, and
    begins with a Laplace fit at each; see `info.modes`. Each round then refits the
    mixture to its own weighted draws. While the weights stay uneven, components split.
    If the rounds stop gaining while the effective sample size is under 1%, it gives up
    with a warning. The result is frozen, so later estimates are unbiased whatever
    happened here.

    Call it outside `jit`; inside, use `laplace`. No search is sure to find a narrow
    mode far from every start. `info.weights.mass_at_stake` says how much of the target
    may lie in a NaN region or beyond the fence. Whatever it finds wrong comes back
    among the warnings of `estimate` and `evidence`.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target, on unconstrained real coordinates.
        initial_position: A pytree of real arrays, shaped like a particle.
        num_draws: Draws in each round.
        max_rounds: The most rounds.
        max_components: The most components, without the defensive ones.
        on_nan: What later estimates make of points where the density is NaN or +inf.
            With "empty" they count as zero density, and with "fail" they fail their
            replicate. "auto" is "empty" in the far tails if under a millionth of the
            mass is at stake, and otherwise "fail". The tails stay heavy in every case.
        fence: Whether to stay in a box around the target's mass, here and in later
            estimates, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.
        other_starts: More positions to search for modes from.
        search_modes: Whether to search from dispersed starts too. That needs `jax.grad`
            of the density, and no fence.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        A frozen `Proposal`. Print its `info` for a short report.

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008). Adaptive importance sampling in
        general mixture classes.

        Hesterberg (1995). Weighted average importance sampling and defensive mixture
        distributions.

    Examples:
        >>> def banana(x):
        ...     return -x[0] ** 2 / 2 - 2 * (x[1] - x[0] ** 2) ** 2
        >>> proposal = uis.proposals.fit(jax.random.key(0), banana, jnp.zeros(2))
        >>> proposal.info.weights.ess_fraction > 0.4
        True
    """
    max_rounds = checks.check_count("max_rounds", max_rounds)
    max_components = checks.check_count("max_components", max_components)
    num_draws = checks.check_count("num_draws", num_draws, 1000)
    if on_nan not in _ON_NAN:
        raise ValueError(f"on_nan must be one of {_ON_NAN}, but it is {on_nan!r}.")
    start, layout = flatten_position(initial_position)
    if trees.is_traced((checks.check_key(key), start)):
        raise TypeError(_ON_THE_HOST)
    target = Target(
        log_density, layout.unflatten(start), host_generator(key), num_draws
    )
    if trees.is_traced(target.flat_density):
        raise TypeError(_ON_THE_HOST)
    starts = [np.asarray(start, float), *_flat_starts(other_starts, layout)]
    fence = needs_fence(target.flat_density, fence)

    with progress_bar(max_rounds, progress, "rounds") as advance:
        search = find_modes(target, starts, search_modes and not fence, fence)
        first = _first_proposal(search, starts)
        if fence:
            target.box = _first_box(search, first, starts)
        at_modes = _at_modes(search, max_components)
        candidate, num_rounds = adapt(
            target, first, at_modes, max_rounds, max_components, advance
        )
        draws, tails = with_safe_tails(target, candidate)
    report, caveats = diagnose(target, draws, tails, on_nan, search)
    report = dataclasses.replace(report, modes=search.modes())
    sizes = num_rounds, candidate.core.num_components, draws.proposal.df
    info = FitInfo(report, target.cost, *sizes, bool(search.peaks))
    return target.on_device(draws.proposal).proposal(info, caveats)


def _flat_starts(positions: Sequence[PyTree], layout: Layout) -> list[np.ndarray]:
    flattened = [*map(flatten_position, positions)]
    if any(own != layout for _, own in flattened):
        raise ValueError(
            "other_starts must be a list of positions, each shaped like "
            f"initial_position, but it is {positions!r}."
        )
    return [np.asarray(vector, float) for vector, _ in flattened]


def _first_proposal(search: Found, starts: list[np.ndarray]) -> Elliptical:
    """The Laplace fits, beside components of several widths in case they mislead."""
    parts = [(8.0, search.mixture(0.5))] if search.peaks else []
    for centre in [*(peak.position for peak in search.rough), *starts]:
        unit = mixtures.single(centre, np.eye(len(centre)), default_df(len(centre)))
        parts += [(1.0, unit), (0.5, unit.scaled(0.1)), (0.5, unit.scaled(10))]
    return mixtures.blend(parts)


def _first_box(
    search: Found, first: Elliptical, starts: list[np.ndarray]
) -> BoundingBox:
    """Around the heaviest mode, and any other that the user's starts led to."""
    scales = np.linalg.norm(first.factors[0], axis=1)
    if not search.peaks:
        box = BoundingBox(starts[0], np.ones_like(scales))
        box.enclose(np.array(starts))
        return box
    box = BoundingBox(first.locs[0], 3 * scales)
    box.enclose(np.array([*starts[1:], *(peak.position for peak in search.peaks)]))
    return box


def _at_modes(search: Found, max_components: int) -> Candidate | None:
    if not search.peaks:
        return None
    fits = search.mixture()
    if fits.num_components == 1:
        return Candidate(fits, fits)
    mean = fits.shares @ fits.locs
    between = (fits.locs - mean).T * fits.shares @ (fits.locs - mean)
    within = np.einsum("k,kij->ij", fits.shares, fits.factors @ fits.factors.mT)
    overall = mixtures.single(mean, mixtures.cholesky(within + between), fits.df)
    core = fits if fits.num_components <= max_components else overall
    # Flatter shares, as Laplace's approximation may underrate a mode.
    return Candidate(core, overall, search.mixture(0.25))
