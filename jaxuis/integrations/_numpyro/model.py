"""Run a NumPyro model at a point on the real line."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from jaxuis._blocks.records import Law, PyTree, TestFunction
from jaxuis._blocks.supports import is_inside
from jaxuis._jax import trees
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import no_derivative
from jaxuis._jax.memory import HostMap
from jaxuis._optional import require
from jaxuis.diagnostics._model import CheckedDensity, mark_improper
from jaxuis.integrations._numpyro import rounding, supports

Position = dict[str, Array]

# Prefixes of the sites that are added to the model as it runs.
OURS = "_jaxuis_"
JACOBIAN, VOLUME = f"{OURS}jacobian_", f"{OURS}volume_"
NEAR, BOUNDS = f"{OURS}near_", f"{OURS}bounds_"

_NUM_PROBES = 512  # draws, enough to tell a spread from half of it
_UNCONSTRAIN = "Pass NumPyro's own draws through Posterior.unconstrain first."


@dataclasses.dataclass(frozen=True, eq=False)
class Model(CheckedDensity):
    """A model with its data. Calling it gives the log joint density of a position.

    Attributes:
        run: Runs the model, with its `param` sites fixed.
        shapes: Those of the continuous latent sites, on the real line.
        constrained: The names of those whose support is not the real line.
        discrete: A value for each enumerated site.
        first_free_axis: The first batch axis that no plate uses, for enumeration.
        idle: For masked sites, the coordinates that nothing depends on. A position may
            leave them out; if it has them, they get a standard normal law.
        log_overcount: What summing over masked discrete sites adds to the density.
        random_outputs: The deterministic sites that depend on enumerated ones.
        can_draw: Whether those can be drawn. If not, `constrain` leaves them out.
        improper: The latent sites whose law does not integrate to one.
    """

    run: Callable[[], Any]
    shapes: dict[str, tuple[int, ...]]
    constrained: tuple[str, ...]
    discrete: dict[str, Array]
    first_free_axis: int
    idle: dict[str, Any] = dataclasses.field(default_factory=dict)
    log_overcount: Any = 0.0
    random_outputs: tuple[str, ...] = ()
    can_draw: bool = True
    improper: tuple[str, ...] = ()

    def __call__(
        self,
        position: Position,
        to_the_limit: str | None = None,
        without_jacobian: bool = False,
    ) -> Array:
        whole, log_idle = self._complete(position)
        placed = handlers.trace(self.placed(whole, to_the_limit))
        with handlers.block():
            if self.discrete:
                funsor = require_enumeration()
                summed = funsor.enum(
                    funsor.config_enumerate(placed), self.first_free_axis
                )
                value, _ = funsor.log_density(summed, (), {}, {})
            else:
                value, _ = numpyro.infer.util.log_density(placed, (), {}, {})
        trace = {_unscoped(name): site for name, site in placed.trace.items()}
        for name in self.constrained:
            if not {JACOBIAN + name, VOLUME + name} & trace.keys():
                raise ValueError(
                    f"The model hides the Jacobian of {name!r}, which is recorded as a "
                    "deterministic site. Let those pass its handlers.block."
                )
        terms = [trace[name]["value"].sum() for name in trace if JACOBIAN in name]
        log_jacobian = jnp.asarray(0.0 if without_jacobian else sum(terms))
        is_outside = [log_jacobian == -jnp.inf]
        if not self.discrete:  # out of bounds, a formula may well give NaN
            is_outside += [
                jnp.any(site["fn"].log_prob(site["value"]) == -jnp.inf)
                for name, site in trace.items()
                if name.startswith(BOUNDS)
            ]
        value += log_jacobian + log_idle - self.log_overcount
        # A scale like exp(±100) leaves the floating-point range and gives NaN. Any
        # other NaN is the model's, and stays. `warnings_about` sees mass out there.
        limit = supports.far_limit(value.dtype)
        for name in self.constrained:
            is_outside.append(
                jnp.any(jnp.abs(whole[name]) > limit) & ~(value < jnp.inf)
            )
        value = jnp.where(jnp.stack(is_outside).any(), -jnp.inf, value)
        return mark_improper(value, self.improper)

    def constrain(self, position: Position) -> dict[str, Array]:
        """The latent and the deterministic sites, at a position or a batch of them."""
        if any(
            jnp.ndim(position[name]) > len(shape)
            for name, shape in self.shapes.items()
            if name not in self.idle
        ):
            return compiled()(jax.vmap(self.constrain))(trees.as_jax(position))
        whole = self._complete(position)[0]
        values = self.values(whole, self.discrete)
        for name in self.random_outputs:
            del values[name]
        if self.random_outputs and self.can_draw:
            drawn = self._values_given_drawn_discrete(whole)
            values.update({name: drawn[name] for name in self.random_outputs})
        for name in self.idle:  # where there is an observation, it is the value
            values[name] = values.get(name.removesuffix("_unobserved"), values[name])
        return {name: value for name, value in values.items() if OURS not in name}

    def unconstrain(self, draws: Position) -> Position:
        """The positions at which the latent sites have these values."""
        if missing := sorted(self.shapes.keys() - set(draws)):
            raise ValueError(f"The draws lack the latent sites {missing}.")

        sites = self._site_types()
        for name in self.shapes:
            if draws[name].shape[1:] != sites[name].shape:
                raise ValueError(
                    f"The site {name!r} has shape {sites[name].shape}, but its draws "
                    f"have {draws[name].shape[1:]}. If they start with (chain, draw), "
                    "pass num_batch_axes=2."
                )

        def one(values: Position) -> Position:
            with handlers.block():
                model = handlers.substitute(self.run, {**self.discrete, **values})
                trace = handlers.trace(model).get_trace()
            whole = {
                name: supports.unplace(trace[name]["fn"], value)
                for name, value in values.items()
            }
            return self.reduced(whole)

        latents = {name: draws[name] for name in self.shapes}
        return compiled()(jax.vmap(one))(trees.as_jax(latents))

    def warnings_about(
        self, particles: PyTree, log_weights: np.ndarray, f: TestFunction | None
    ) -> list[str]:
        """A warning for each site with mass where floats cannot follow it."""

        def is_near(position: Position) -> Position:
            values = self.values(self._complete(position)[0], self.discrete)
            near = {name: values[NEAR + name] for name in self.constrained}
            return self.reduced(near, like=position)

        if not self.constrained:
            return []
        return rounding.check_sites(self, is_near, particles, log_weights, f)

    def warnings_about_draws(
        self, particles: PyTree, log_weights: np.ndarray, log_prob: HostMap
    ) -> list[str]:
        """A warning if a proposal was fitted to the sites' own, constrained, values."""
        sites = self._site_types()
        if extra := sorted(particles.keys() - self.shapes.keys()):
            return [
                f"The draws hold {extra}, which are no latent sites. {_UNCONSTRAIN}"
            ]
        is_alike = all(x.shape[1:] == sites[n].shape for n, x in particles.items())
        if not (self.constrained and is_alike):
            return []
        # If so, the weights are more even with the density of the sites themselves.
        some = trees.take(particles, slice(_NUM_PROBES))
        with warnings.catch_warnings(action="ignore"):  # some lie outside a support
            positions = self.unconstrain(some)
        density = functools.partial(self, without_jacobian=True)
        as_sites = HostMap(density, trees.take(positions, 0))(positions) - log_prob(
            some
        )
        if not _spread(as_sites) < _spread(log_weights[:_NUM_PROBES]) / 2:
            return []
        return [f"The draws seem to be the sites' constrained values. {_UNCONSTRAIN}"]

    def values(self, whole: Position, discrete: dict[str, Array]) -> dict[str, Array]:
        """The continuous and the deterministic sites, given the discrete ones."""
        return self._outputs(handlers.substitute(self.placed(whole), discrete))

    def reduced(self, whole: Position, like: Position | None = None) -> Position:
        """Without the idle coordinates, unless they are traced or `like` has them."""
        result = dict(whole)
        for name in self.idle.keys() & whole.keys():
            is_kept = like is not None and jnp.shape(like[name]) == self.shapes[name]
            if not (is_kept or trees.is_traced(self.idle[name])):
                result[name] = whole[name][~self.idle[name]]
        return result

    def placed(
        self, whole: Position, to_the_limit: str | None = None
    ) -> Callable[[], Any]:
        """The model, with its continuous latent sites at this position."""
        fill = functools.partial(self._fill_site, whole, to_the_limit)
        return handlers.substitute(self.run, substitute_fn=fill)

    def _site_types(self) -> dict[str, Any]:
        origin = {name: jnp.zeros(shape) for name, shape in self.shapes.items()}
        return jax.eval_shape(lambda: self.values(origin, self.discrete))

    def _fill_site(self, whole: Position, to_the_limit: str | None, site: Any) -> Any:
        name, law = site["name"], site.get("fn")
        # A scan over enumerated sites shows its first step twice, once as "_PREV_".
        if site["type"] != "sample" or OURS in name or name.startswith("_PREV_"):
            return None
        if name not in whole:
            if not site["is_observed"]:
                return None
            _enforce_bounds(name, law, site["value"])
            # NumPyro's own check cannot compare NumPy data with a traced bound.
            is_numpy = not isinstance(site["value"], Array)
            if is_numpy and trees.is_traced(law.support):
                return jnp.asarray(site["value"])
            return None

        free, idle = whole[name], self.idle.get(name, np.zeros(whole[name].shape, bool))
        step = site["infer"].get("_scan_current_index")
        if step is not None:
            free, idle = free[step], jnp.asarray(idle)[step]
        placed = supports.place(law, free, name == to_the_limit)
        log_jacobian = placed.log_jacobian
        if name in self.idle:
            is_idle = idle.reshape(*log_jacobian.shape, -1)[..., 0]
            log_jacobian = jnp.where(is_idle, 0, log_jacobian)
        if step is None or not self.discrete:
            # Not a factor, which `handlers.scale` and `handlers.mask` would alter.
            numpyro.deterministic(JACOBIAN + name, log_jacobian.sum())
        elif name in self.constrained:  # under enumeration, only factors leave a scan
            event_axes = range(len(law.batch_shape), log_jacobian.ndim)
            _add_term(VOLUME + name, log_jacobian.sum(tuple(event_axes)))
        numpyro.deterministic(NEAR + name, placed.is_near)
        if placed.correction is not None:
            _add_term(f"{OURS}rounding_{name}", placed.correction)
        _enforce_bounds(name, law, placed.value)
        return placed.value

    def _complete(self, position: Position) -> tuple[Position, Any]:
        """The position with its idle coordinates at zero, and their log density."""
        whole = {}
        log_idle: Any = 0.0
        for name, shape in self.shapes.items():
            free = jnp.asarray(position[name], jnp.result_type(position[name], 1.0))
            if name in self.idle and free.shape == shape:
                normal = -(free**2 + math.log(2 * math.pi)) / 2
                log_idle += jnp.where(self.idle[name], normal, 0).sum()
                free = jnp.where(self.idle[name], 0, free)
            elif name in self.idle:
                free = jnp.zeros(shape, free.dtype).at[~self.idle[name]].set(free)
            elif free.size != math.prod(shape):  # it would broadcast, and mean nothing
                raise ValueError(
                    f"The site {name!r} has shape {shape} on the real line, but the "
                    f"particle has {free.shape}. If draws start with (chain, draw), "
                    f"pass num_batch_axes=2. {_UNCONSTRAIN}"
                )
            whole[name] = free.reshape(shape)
        return whole, log_idle

    def _outputs(self, model: Callable[[], Any]) -> dict[str, Array]:
        with handlers.block():
            trace = handlers.trace(model).get_trace()
        return {
            _unscoped(name): jnp.asarray(site["value"])
            for name, site in trace.items()
            if name in self.shapes or site["type"] == "deterministic"
        }

    def _values_given_drawn_discrete(self, whole: Position) -> dict[str, Array]:
        """Draw the enumerated sites from their posterior, seeded by the position.

        A draw and not a mean, so that any function of the result averages rightly.
        """
        flat = jnp.concatenate([whole[name].ravel() for name in self.shapes])
        words = jax.lax.bitcast_convert_type(flat, jnp.uint32).ravel()
        mixed = jnp.sum(words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 1))
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), mixed)
        funsor = require_enumeration()
        drawn = funsor.infer_discrete(
            funsor.config_enumerate(self.placed(whole)),
            self.first_free_axis,
            rng_key=key,
        )
        guard = no_derivative(
            f"the sites {self.random_outputs}, which depend on enumerated ones",
            "Average over the enumerated sites by hand inside f.",
        )
        return guard((self._outputs(drawn), self(whole)))[0]


def require_enumeration() -> Any:
    """NumPyro's tools for discrete latent sites."""
    require("funsor")
    return require("numpyro.contrib.funsor")


def _spread(log_weights: np.ndarray) -> float:
    """From the lower quartile to the upper; NaN or inf if many have no weight."""
    ordered = np.sort(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    return float(ordered[-len(ordered) // 4]) - float(ordered[len(ordered) // 4])


def _unscoped(name: str) -> str:
    """`handlers.scope` also puts its prefix before the sites that are added."""
    return name[max(name.find(OURS), 0) :]


def _enforce_bounds(name: str, law: Law, value: Array) -> None:
    if (inside := is_inside(law, value, is_data=True)) is not None:
        _add_term(BOUNDS + name, jnp.where(inside, 0.0, -jnp.inf))


def _add_term(name: str, log_factor: Array) -> None:
    """`numpyro.factor`, in a form that also works in a scan over enumerated sites."""
    zeros = jnp.zeros_like(log_factor)
    point = numpyro.distributions.Delta(zeros, log_factor, validate_args=False)
    numpyro.sample(name, point, obs=zeros)
