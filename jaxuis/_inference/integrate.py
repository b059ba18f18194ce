"""`integrate`: the whole engine with a fixed budget, as one pure function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import (
    LogDensity,
    Proposal,
    PyTree,
    TestFunction,
)
from jaxuis._engine.adapt import Adapted
from jaxuis._engine.fixed_budget import as_proposal, prepare
from jaxuis._engine.gradients import with_derivatives
from jaxuis._engine.plan import (
    MIN_REPLICATES,
    Goal,
    reason_from,
)
from jaxuis._engine.run import run
from jaxuis._engine.verdict import Answers, conclude
from jaxuis._inference.integers import check_at
from jaxuis._jax import checks, integers, trees
from jaxuis._jax.closures import hoist, hoist_varying
from jaxuis._jax.compiling import compiled
from jaxuis._jax.keys import subkey
from jaxuis._jax.layout import Layout, flatten_position, is_boolean
from jaxuis._summaries.integral import Integral
from jaxuis._summaries.reasons import Reason
from jaxuis.proposals._distributions.elliptical import (
    Diagonal,
    from_factor,
    law_behind,
)
from jaxuis.proposals._search.problem import Form, Problem
from jaxuis.proposals._search.search import Peaks

_LARGEST_CHUNK = 1024  # replicates that are held at once


@compiled()
def integrate(
    key: Array,
    log_density: LogDensity,
    initial_position: PyTree,
    f: TestFunction | None = None,
    *,
    num_replicates: int = MIN_REPLICATES,
    num_components: int = 1,
    fence: bool | None = None,
) -> Integral:
    """Unbiased estimates of E[f] and log Z, with standard errors and a verdict.

    It finds the modes, adapts a proposal, checks it, and then runs coupled chains on
    fresh draws. It is pure, so it works under `jit`, `vmap`, `scan` and `shard_map`.
    Derivatives of `mean` and `log_z`, in anything that the two functions close over,
    are unbiased too, provided that the support does not move.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one position, a scalar.
        initial_position: Where the search starts: a pytree of real arrays. Or an
            earlier result's `proposal`, from which the adaptation goes on.
        f: Maps a position to any pytree. None means the position itself.
        num_replicates: How many to average. One is enough inside an outer average, and
            then the errors are NaN.
        num_components: Those of the proposal. Each mode needs one, and a curved or very
            skewed target needs 4 or 16. The cost grows in proportion.
        fence: Whether to search only within 20 scales of a mode, and to draw from
            lighter tails, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.

    Returns:
        An `Integral`. A bad target raises no error, so read `is_reliable`.

    Raises:
        IndexError: If a look-up is out of range, and its indexes are not traced.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> def log_gamma(shape):  # its derivative at 3 is 0.92
        ...     return uis.integrate(
        ...         jax.random.key(0), lambda x: shape * x - jnp.exp(x), 0.0
        ...     ).log_z
        >>> [round(float(x), 1) for x in jax.value_and_grad(log_gamma)(3.0)]
        [0.7, 0.9]
    """
    size = checks.check_count("num_replicates", num_replicates)
    count = checks.check_count("num_components", num_components)
    start, layout, known = _read_start(initial_position)
    count = max(count, len(known.is_rough) if known else 1)
    user_f = f or (lambda position: position)
    types = hoist(lambda x: user_f(layout.unflatten(x)), start).output_types()
    checks.check_real(types)

    def flat_density(x: Array) -> Array:
        value = log_density(layout.unflatten(x))
        return checks.check_scalar("log_density", value).astype(x.dtype)

    def flat_f(x: Array) -> Array:
        leaves = jax.tree.leaves(user_f(layout.unflatten(x)))
        return jnp.concatenate(
            [x[:0], *(jnp.asarray(y, x.dtype).ravel() for y in leaves)]
        )

    def trace(given: Any) -> Problem:
        evaluate = hoist(lambda x: (flat_density(x), flat_f(x)), given[1])
        form = Form.of(evaluate, len(start), wants_log_z=True, fence=fence)
        return Problem(hoist(flat_density, given[1]), evaluate, form)

    problem, given = hoist_varying(trace, (checks.check_key(key), start, known))
    probes = integers.around(integers.typical(start))
    overflows = integers.outside_transformations(check_at, problem.evaluate, probes)
    problem, (key, start, known) = jax.lax.stop_gradient((problem, given))
    is_event = np.append(is_boolean(types), False)
    found, adapted = _solve(
        subkey(key, 0), problem, start, known, is_event, size, count
    )

    if overflows:
        found = found._replace(reason=jnp.full_like(found.reason, Reason.ROUNDING))

    flat = as_proposal(adapted.components, Layout.of(start), problem.form.df)
    found = with_derivatives(
        subkey(key, 1), flat_density, flat_f, flat, found, size, count
    )
    of_f = Layout.of(types).unflatten
    return Integral(
        *(of_f(x[:-1]) for x in found[:3]),
        log_z=found.mean[-1],
        log_z_error=found.error[-1],
        is_reliable=found.reason == Reason.NONE,
        reason=found.reason,
        proposal=as_proposal(adapted.components, layout, problem.form.df),
    )  # type: ignore[misc]


def _solve(
    key: Array,
    problem: Problem,
    start: Array,
    known: Peaks | None,
    is_event: np.ndarray,
    size: int,
    count: int,
) -> tuple[Answers, Adapted]:
    """No mean depends on the pilot, nor on the search if there is a `known` mixture.

    So those steps cost nothing unless the errors or the verdict are used.
    """
    form, keys = problem.form, [subkey(key, number) for number in range(2)]
    modes, adapted, pilot, plan, rounded = prepare(
        keys[0], problem, start, known, is_event, size, count
    )

    own, frozen, measured = trees.take((keys[1], adapted, pilot), None)
    sizes, chunk = jnp.int32([size]), min(size, _LARGEST_CHUNK)
    runs = trees.take(
        run(own, lambda _: problem, frozen, count, measured, sizes, chunk), 0
    )
    if not known:
        runs = runs._replace(
            mean=jnp.where(reason_from(modes) == 0, runs.mean, jnp.nan)
        )

    no_goal = Goal(jnp.full(form.num_answers, jnp.inf, form.dtype), is_event, jnp.inf)
    return conclude(form, adapted.origin, pilot, plan, runs, rounded, no_goal), adapted


def _read_start(given: PyTree) -> tuple[Array, Layout, Peaks | None]:
    """A flat position and its layout; and a proposal's components, if one was given."""
    if not isinstance(given, Proposal):
        # Checked on the host, so that this also raises under `jit`.
        known = [x for x in jax.tree.leaves(given) if not trees.is_traced(x)]
        start, layout = flatten_position(given)
        if not all(np.isfinite(np.asarray(x, float)).all() for x in known):
            raise ValueError(f"initial_position must be finite: {given}.")
        return start, layout, None
    law = law_behind(given.log_prob)
    if law is None:
        raise TypeError(
            "integrate starts from a position, or from the proposal of integrate, "
            "laplace, fit, student_t or normal. Give any other to coupling_uis."
        )
    if isinstance(law, Diagonal):
        law = from_factor(law.loc, jnp.diag(law.scale), law.layout, law.df)
    fits, is_rough = trees.as_jax(law.components), jnp.zeros(law.num_components, bool)
    peaks = Peaks(fits, law.log_weights - fits.log_det, is_rough)
    return law.locs[0], law.layout, peaks
