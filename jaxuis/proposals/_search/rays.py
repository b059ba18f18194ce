"""The density along rays from a mode, far beyond where a proposal's draws fall.

A dip in its descent shows where to climb from. And the rays are a rough quadrature, of
the mass that a run is too short to reach.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax.trees import matmul
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search.problem import Form, Problem

# Each ray has this many points, at which the density is evaluated.
_NUM_RADII = 16
# More rays would gain little, as each further dimension halves what one can hit.
_MOST_CONES = 256
# A ray reaches so many of the mode's scales, or so many times 1 + |x| if that is more.
_RELATIVE_REACH, _ABSOLUTE_REACH = 3000, 30
# Behind a fence, a ray ends after this many of the mode's scales.
SOLVER_REACH = 20
# A ray begins this many scales out, since nearer in the draws themselves are dense.
_NEAREST = 2
# The radii begin as if the last were only exp(this) times the first. So they are close
# together nearby, where a narrow mode is most likely, and far apart at the end.
_NEAR_SPAN = 2.5


class Rays(NamedTuple):
    """Points are on the last axis, with those of one ray next to each other.

    Attributes:
        log_densities: -inf wherever the density is not finite.
        log_volumes: Of the space that each point stands for.
    """

    points: Array
    log_densities: Array
    values: Array
    log_volumes: Array
    log_radii: Array

    @classmethod
    def blank(cls, form: Form) -> "Rays":
        count = num_points(form.size)
        shapes = (form.size, count), count, (form.num_values, count), count, count
        return cls(*(jnp.zeros(shape, form.dtype) for shape in shapes))


def num_rays(size: int) -> int:
    return len(_directions(size)) + len(_axes(size))


def num_points(size: int) -> int:
    return _NUM_RADII * num_rays(size)


def ends_of_rays(size: int) -> np.ndarray:
    """Whether each point is the last of its ray."""
    return np.arange(1, 1 + num_points(size)) % _NUM_RADII == 0


def cast(problem: Problem, mode: Component) -> Rays:
    """The density and f at the points of `lay_out`."""
    points, log_volumes, log_radii = lay_out(mode, problem.form.fence)
    logs, values = problem.at(points)
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    return Rays(points, logs, values, log_volumes, log_radii)


def lay_out(mode: Component, fence: bool) -> tuple[Any, Any, Any]:
    """The points, log volumes and log radii of `Rays`, in NumPy or JAX.

    Rays go in all directions, and also along each axis. The first kind are cones that
    together fill the space. One parameter's long tail is too thin for a cone to hit, so
    the second kind are tubes.
    """
    size, dtype, xp = len(mode.loc), mode.loc.dtype, mode.loc.__array_namespace__()
    cones, axes = _directions(size).astype(dtype), _axes(size).astype(dtype)
    conditional_scales = 1 / xp.linalg.norm(mode.inverse_factor, axis=0)
    product = np.matmul if xp is np else matmul
    steps = xp.hstack(
        [product(mode.factor, cones.T), conditional_scales[:, None] * axes.T]
    )
    # At r steps, a ray stands for the area exp(log_area) r^(power - 1).
    sphere = math.log(2) + size / 2 * math.log(math.pi * size) - math.lgamma(size / 2)
    kinds = [
        (sphere - math.log(len(cones)), size),
        ((size - 1) / 2 * math.log(math.tau), 1),
    ]
    log_areas, powers = np.repeat(np.array(kinds, dtype), [len(cones), len(axes)], 0).T

    lengths = xp.linalg.norm(steps / (1 + xp.abs(mode.loc))[:, None], axis=0)
    reach = xp.maximum(_ABSOLUTE_REACH / lengths, _RELATIVE_REACH)
    if fence:
        reach = xp.full_like(reach, SOLVER_REACH)
    span = xp.log(reach / _NEAREST)[:, None]
    near = xp.minimum(span, _NEAR_SPAN)
    # Staggered by the golden ratio, so that neighbours fill each other's gaps.
    offsets = (np.arange(len(powers)) // 2 + 1) * (5**0.5 - 1) / 2 % 1
    t = ((np.arange(_NUM_RADII) + offsets[:, None]) / _NUM_RADII).astype(dtype)
    log_radii = math.log(_NEAREST) + near * t + (span - near) * t**4
    gaps = (near + 4 * (span - near) * t**3) / _NUM_RADII
    log_volumes = (log_areas + mode.log_det)[:, None] + powers[:, None] * log_radii

    moves = steps[..., None] * xp.exp(log_radii)[None]
    points = mode.loc[:, None] + moves.reshape(size, -1)
    return points, (log_volumes + xp.log(gaps)).ravel(), log_radii.ravel()


def dips(rays: Rays, top: Array, count: int) -> Array:
    """The likeliest points to lie below another mode, of shape (count, d).

    Away from a lone peak of height `top`, the log of the drop is about linear in the
    log of the distance. Each ray offers the point where it curves up the most. If there
    is no peak, so that `top` is -inf, each offers its highest point.
    """
    logs, x = (y.reshape(-1, _NUM_RADII) for y in (rays.log_densities, rays.log_radii))
    slopes = jnp.diff(jnp.log(jnp.maximum(top - logs, 0) + 1)) / jnp.diff(x)
    curvatures = jnp.diff(slopes) / (x[:, 2:] - x[:, :-2])
    curvatures = jnp.nan_to_num(curvatures, nan=-1, posinf=0, neginf=-1)
    scores = jnp.where(top > -jnp.inf, curvatures, logs[:, 1:-1])
    rows = jax.lax.top_k(scores.max(axis=1), count)[1]
    return rays.points[:, rows * _NUM_RADII + 1 + scores.argmax(axis=1)[rows]].T


def _axes(size: int) -> np.ndarray:
    """Forwards and backwards along each. In one dimension the cones are the same."""
    return np.kron(np.eye(size), [[1], [-1]])[: 2 * size * (size > 1)]


@functools.lru_cache(maxsize=64)
def _directions(size: int) -> np.ndarray:
    """Opposite pairs of length √d, each as far as it can be from those before it."""
    count = min(2 ** max(size + 3, min(size + 4, 6)), _MOST_CONES)
    if size == 2:  # on a circle they can be exactly even, and in order
        angles = math.tau * (np.arange(count // 2) + 0.5) / count
        chosen = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        options = np.random.default_rng(0).standard_normal((16 * count, size))
        options /= np.linalg.norm(options, axis=1, keepdims=True)
        chosen, nearness = np.empty((count // 2, size)), np.zeros(len(options))
        for row in chosen:
            row[:] = options[nearness.argmin()]
            nearness = np.maximum(nearness, np.abs(options @ row))
    return math.sqrt(size) * np.stack([chosen, -chosen], axis=1).reshape(-1, size)
