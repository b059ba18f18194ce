"""A Student-t at the mode, found by Newton's method.

Each step takes derivatives in the coordinates that whitened the last Hessian. The
matrix to decompose thus tends to the identity, however badly the target is scaled,
and float32 is enough for correlations of 0.99999.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import LogDensity, Proposal, PyTree, Status
from jaxuis._jax import checks, trees
from jaxuis._jax.batching import call_in_tiles
from jaxuis._jax.closures import Closure, has_open_ended_work, hoist, hoist_varying
from jaxuis._jax.compiling import compiled, fingerprint, program
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.layout import Layout, flatten_position
from jaxuis._jax.loop import while_loop
from jaxuis.proposals._distributions.elliptical import check_df, default_df, from_factor
from jaxuis.proposals._laplace.curvature import expand

MAX_ITERATIONS = 200  # ends the search on a target that has no mode
# The line search tries these multiples of Newton's step, all in one batch.
_STEP_SIZES = (2.0, 1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-4)
_CURVATURE_TOLERANCE = 0.15  # how far a settled Hessian may be from the last one
_NEAR_MODE = 0.01  # squared distance to the mode, in standard deviations
# Steps for the basis to grow, in case a flat direction is only wide.
_FLAT_PATIENCE = 12


class LaplaceInfo(NamedTuple):
    """What `laplace` found.

    Attributes:
        mode: Where the search ended, shaped like the initial position.
        covariance: The inverse of the negative Hessian there, a (d, d) matrix.
        scale_factor: Its lower Cholesky factor, which keeps more digits.
        num_iterations: Newton steps taken.
        status: `Status.OK`, `NO_MODE` or `NOT_POSITIVE_DEFINITE`.
    """

    mode: PyTree
    covariance: Array
    scale_factor: Array
    num_iterations: Array
    status: Array


class _Search(NamedTuple):
    position: Array
    basis: Array  # basis @ basis.T estimates the covariance
    damping: Array  # shortens the trial steps after a failed line search
    decrement: Array  # squared length of the last Newton step, in that basis
    flat_streak: Array
    iteration: Array
    limit: Array
    status: Array
    is_done: Array


def laplace(
    log_density: LogDensity,
    initial_position: PyTree,
    *,
    df: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Proposal:
    """A Student-t at the mode, with the inverse negative Hessian as scale matrix.

    It works under `jit` and `vmap`, and is a constant to `jax.grad`. Its `info` is
    a `LaplaceInfo`. If the search fails, an eager call raises; a traced one sets
    `info.status`, which every estimate from that proposal then carries.

    Args:
        log_density: The unnormalised log target. One derivative, in either mode, is
            enough, so it may call a solver.
        initial_position: A pytree of real arrays where `log_density` is finite.
        df: Degrees of freedom; `math.inf` gives a normal. By default 10, or half the
            dimension if that is more.
        max_iterations: Newton steps before `Status.NO_MODE`.

    Returns:
        A `Proposal` whose particles are shaped like `initial_position`.

    Examples:
        >>> proposal = uis.proposals.laplace(lambda x: 3 * x - jnp.exp(x), 0)
        >>> round(float(jnp.exp(proposal.info.mode)), 3)
        3.0
    """
    proposal = try_laplace(log_density, initial_position, df, max_iterations)
    if not trees.is_traced(proposal):
        outcomes.check_status(proposal.info.status)
    return proposal


def try_laplace(
    log_density: LogDensity,
    initial_position: PyTree,
    df: float | None,
    max_iterations: int,
) -> Proposal:
    """`laplace`, with failure left in the status."""
    limit = checks.check_count("max_iterations", max_iterations)
    if not trees.is_staging():
        loss, start, layout = _flat_loss(log_density, initial_position)
        if not trees.is_traced((loss, start)):
            options = layout, _checked_df(df, start)
            search = program(
                _minimize, loss, *options, identity=curvature_of(loss, start)
            )
            return search(start, np.int32(limit))
    return compiled(jax.lax.stop_gradient)(newton)(
        log_density, initial_position, df, limit
    )


def curvature_of(function: Closure, point: Any, *given: PyTree) -> Hashable:
    """Its `fingerprint`, with all the derivatives that Newton's method takes.

    The function takes the point, and then whatever is `given`.
    """

    def column(at: Callable[[Array], Array], point: Array) -> PyTree:
        return jax.jvp(jax.value_and_grad(at), (point,), (point,))

    def forms(derive: Any, function: Closure, point: Array, *given: PyTree) -> PyTree:
        def at(x: Array) -> Array:
            return function(x, *given)

        # A derivative rule gives a value too, which need not be the function's own.
        return at(point), derive(at, point)

    try:
        return fingerprint(functools.partial(forms, column), function, point, *given)
    except DERIVATIVE_ERRORS:
        return fingerprint(functools.partial(forms, expand), function, point, *given)


def newton(
    log_density: LogDensity, initial_position: PyTree, df: float | None, limit: Any
) -> Proposal:
    """The search, as traced code. Its `limit` on the steps may be traced."""
    loss, start, layout = _flat_loss(log_density, initial_position)
    return _minimize(loss, layout, _checked_df(df, start), start, limit)


def _checked_df(df: float | None, start: Array) -> float:
    return check_df(default_df(len(start)) if df is None else df)


def _flat_loss(
    log_density: LogDensity, initial_position: PyTree
) -> tuple[Closure, Array, Layout]:
    start, layout = flatten_position(initial_position)

    def loss(position: Array) -> Array:
        return -checks.check_scalar(
            "log_density", log_density(layout.unflatten(position))
        )

    return *hoist_varying(lambda x: hoist(loss, x), start), layout


def _minimize(
    loss: Closure, layout: Layout, df: float, start: Array, limit: Any
) -> Proposal:
    search = _Search(
        position=start,
        basis=jnp.eye(len(start), dtype=start.dtype),
        damping=jnp.ones((), start.dtype),
        decrement=jnp.full((), jnp.inf, start.dtype),
        flat_streak=jnp.int32(0),
        iteration=jnp.int32(0),
        limit=jnp.int32(limit),
        status=jnp.int32(Status.NO_MODE),
        is_done=jnp.bool_(False),
    )
    search = while_loop(
        lambda search: ~search.is_done & (search.iteration < search.limit),
        lambda search: _newton_step(loss, search),
        search,
    )
    factor, is_singular = call_in_tiles(lambda: _triangular(search.basis))
    covariance = trees.matmul(factor, factor.T)
    singular = outcomes.fails_if(is_singular, Status.NOT_POSITIVE_DEFINITE)
    status = outcomes.first_failure(search.status, singular)
    info = LaplaceInfo(
        layout.unflatten(search.position), covariance, factor, search.iteration, status
    )
    mode = outcomes.nan_unless_ok(search.position, status)
    return from_factor(mode, factor, layout, df).proposal(info)


def _newton_step(loss: Closure, search: _Search) -> _Search:
    dtype = search.position.dtype
    eps = float(jnp.finfo(dtype).eps)

    reach = (1 + jnp.abs(search.position)) / _STEP_SIZES[0]
    value, gradient, hessian = expand(
        lambda offset: loss(search.position + search.basis @ offset),
        jnp.min(reach[:, None] / jnp.abs(search.basis), axis=0),
    )
    whitener, curvatures = _whiten(hessian, eps)
    basis, gradient = search.basis @ whitener, gradient @ whitener
    decrement = gradient @ gradient

    sizes = search.damping * jnp.array(_STEP_SIZES, dtype)
    direction = -basis @ gradient
    # A solver can take for ever at a wild point, so it gets only modest steps.
    if has_open_ended_work(loss.program.jaxpr):
        direction *= jnp.minimum(1, jnp.min(reach / jnp.abs(direction)))
    trials = jax.vmap(lambda size: loss(search.position + size * direction))(sizes)
    trials = jnp.where(jnp.isfinite(trials), trials, jnp.inf)
    is_better = trials.min() < value
    size = jnp.where(is_better, sizes[jnp.argmin(trials)], 0)
    damping = jnp.where(is_better, jnp.minimum(100 * size, 1), sizes[-1])
    # If even the longest trial is lost in rounding, shorter ones would be no use.
    damping = jnp.where(trials[0] == value, 1, damping)

    # Near the mode, rounding hides the gain from the line search: trust Newton.
    is_near = decrement < _NEAR_MODE + 8 * eps * jnp.abs(value).astype(dtype)
    # Far from zero, the mode may lie between two neighbouring floats.
    is_near |= jnp.all(jnp.abs(direction) <= eps * jnp.abs(search.position))
    is_settled = jnp.all(jnp.abs(curvatures - 1) < _CURVATURE_TOLERANCE)
    is_trusted = is_near & is_settled & jnp.isfinite(trials[1])
    size, damping = jnp.where(is_trusted, 1, size), jnp.where(is_trusted, 1, damping)
    at_rounding = (decrement < eps**0.5) | (decrement > search.decrement / 4)
    is_found = is_trusted & at_rounding

    # No slope, yet no upward curvature in some direction: a saddle or a ridge.
    is_flat = (decrement < eps**0.5) & (curvatures.min() < 0.01)
    flat_streak = jnp.where(is_flat, search.flat_streak + 1, 0)
    is_broken = ~trees.all_finite((value, basis, decrement))
    is_degenerate = (flat_streak > _FLAT_PATIENCE) | (
        is_broken & (search.flat_streak > 0)
    )

    status = jnp.where(is_degenerate, Status.NOT_POSITIVE_DEFINITE, Status.NO_MODE)
    return _Search(
        position=search.position + jnp.where(size > 0, size * direction, 0),
        basis=basis,
        damping=damping,
        decrement=decrement,
        flat_streak=flat_streak,
        iteration=search.iteration + 1,
        limit=search.limit,
        status=jnp.where(is_found, Status.OK, status).astype(jnp.int32),
        is_done=is_found | is_broken | is_degenerate,
    )


def _whiten(hessian: Array, eps: float) -> tuple[Array, Array]:
    """W with Wᵀ |H| W = I, and the eigenvalues of H.

    Absolute values make the step go downhill everywhere. The floor lets the basis
    grow only so fast in a direction with no curvature.
    """
    curvatures, axes = jnp.linalg.eigh(hessian)
    sizes = jnp.abs(curvatures)
    floor = jnp.maximum(10 * eps * sizes.max(), 1e-3)
    return axes * jax.lax.rsqrt(jnp.maximum(sizes, floor))[None], curvatures


def _triangular(basis: Array) -> tuple[Array, Array]:
    """The Cholesky factor of `basis @ basis.T`, and whether it is only rounding.

    QR avoids forming that product, which would square the condition number.
    """
    lower = jnp.linalg.qr(basis.T, mode="r").T
    lower *= jnp.sign(jnp.diagonal(lower))[None]
    independent_part = jnp.diagonal(lower) / jnp.linalg.norm(lower, axis=1)
    return lower, ~jnp.all(independent_part > 100 * jnp.finfo(basis.dtype).eps)
