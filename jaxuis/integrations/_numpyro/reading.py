"""Read a NumPyro model: its sites, its masks, and a point to start from."""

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
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from numpyro import handlers

from jaxuis._blocks.supports import base_support
from jaxuis._jax import trees
from jaxuis._jax.closures import full_precision
from jaxuis._jax.compiling import compiled
from jaxuis._jax.data import read_array
from jaxuis._jax.loop import while_loop
from jaxuis._jax.sealing import batched_flags
from jaxuis.integrations._numpyro import supports
from jaxuis.integrations._numpyro.model import BOUNDS, OURS, Model, Position

_RADII = 2.0, 5.0, 12.0, 30.0  # of the search for a start; NUTS uses the first
_TRIES_FOR_EACH = 256  # they find a support that fills 2% of the box


def read(run: Callable[[], Any]) -> tuple[Model, Position]:
    """The model that `run()` runs, and a position where its density is finite."""
    run = _WithPlainData(run)
    trace = sites_of(run, num_samples=101)
    _warn_of_crossed_shapes(trace)
    latent = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    discrete = {n: s for n, s in latent.items() if s["fn"].support.is_discrete}
    continuous = {n: s for n, s in latent.items() if n not in discrete}
    if not continuous:
        raise ValueError("The model has no continuous latent site to infer.")
    for site in discrete.values():
        _check_enumerable(site)
    if discrete:
        _check_plates(trace)
    guess = {name: _unconstrained(site) for name, site in continuous.items()}

    fixed = {
        n: s["value"] for n, s in trace.items() if s["type"] in ("param", "mutable")
    }
    axes = [
        frame.dim or 0
        for s in trace.values()
        for frame in s.get("cond_indep_stack", ())
    ]
    without_randomness = _WithoutRandomness(handlers.substitute(run, fixed))
    model = Model(
        without_randomness,
        shapes={name: free.shape for name, free in guess.items()},
        constrained=tuple(
            name
            for name, site in continuous.items()
            if base_support(site["fn"].support) is not dist.constraints.real
        ),
        discrete={name: site["value"] for name, site in discrete.items()},
        first_free_axis=min(axes, default=0) - 1,
        log_overcount=sum(map(_log_overcount, discrete.values())),
        improper=tuple(
            n for n, s in continuous.items() if supports.is_improper(s["fn"])
        ),
    )
    if discrete:
        model = _with_random_outputs(model, guess)
    start = _find_start(model, guess)
    if without_randomness.gave_a_key and _depends_on_the_key(model, start):
        warnings.warn(
            "The model calls numpyro.prng_key(), and always gets the same key. So its "
            "density and its deterministic sites hold one fixed draw of that noise. To "
            "average over the noise, make it a numpyro.sample site.",
            stacklevel=3,
        )
    model = dataclasses.replace(model, idle=_idle_coordinates(model, continuous, start))
    return model, model.reduced(start)


def sites_of(run: Callable[[], Any], num_samples: int) -> dict[str, Any]:
    """NumPyro's trace, with each latent site at the median of some prior draws."""
    medians = numpyro.infer.init_to_median(num_samples=num_samples)
    with handlers.block(), full_precision():
        seeded = handlers.seed(run, jax.random.key(0, impl="threefry2x32"))
        placed = handlers.substitute(seeded, substitute_fn=medians)
        return handlers.trace(placed).get_trace()


def is_observed(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def batch_shape_of(site: dict[str, Any]) -> tuple[int, ...]:
    """That of a sample site's terms."""
    return jnp.broadcast_shapes(_batch_of_value(site), tuple(site["fn"].batch_shape))


def with_other_run(
    model: Model, run: Callable[[], Any], params: dict[str, Any] | None = None
) -> Model:
    """The same model on other data, which must leave its sites as they are."""
    fixed = model.run.fn.data  # type: ignore[attr-defined]

    def first_value(site: dict[str, Any]) -> Any:
        """None for a `param` that follows from the data, and so is each group's own."""
        if params and site["type"] == "param":
            return params[site["name"]]
        initial = site["args"][0] if site.get("args") else None
        is_own = callable(initial) or trees.is_traced(initial)
        return None if is_own else fixed.get(site["name"])

    placed = handlers.substitute(_WithPlainData(run), substitute_fn=first_value)
    return dataclasses.replace(model, run=_WithoutRandomness(placed))


def _batch_of_value(site: dict[str, Any]) -> tuple[int, ...]:
    return jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]


def _warn_of_crossed_shapes(trace: dict[str, Any]) -> None:
    """A column of data against a row of means gives a term for every pair."""
    for name, site in trace.items():
        if is_observed(site):
            own, law = _batch_of_value(site), tuple(site["fn"].batch_shape)
            count = math.prod(own)
            if count == math.prod(law) < math.prod(batch_shape_of(site)):
                warnings.warn(
                    f"The site {name!r} has data of shape {own} and a law of shape "
                    f"{law}, so each value is scored under all {count} laws. Give both "
                    "one shape, as with ravel().",
                    stacklevel=4,
                )


class _WithPlainData(numpyro.primitives.Messenger):
    """Observations mean what they do in any other call: a masked entry is a NaN."""

    def process_message(self, msg: dict[str, Any]) -> None:
        value = msg["value"]
        is_array = isinstance(value, list) or hasattr(value, "__array__")
        if msg["type"] == "sample" and is_array and not isinstance(value, Array):
            msg["value"] = read_array(f"the site {msg['name']!r}", value)


class _WithoutRandomness(numpyro.primitives.Messenger):
    """A density has no key to draw with."""

    seed, gave_a_key = 0, False

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"], self.gave_a_key = jax.random.key(self.seed), True
        if msg["type"] == "plate" and msg["value"] is None:
            raise ValueError(
                f"The plate {msg['name']!r} takes a subsample, but a density needs all "
                "the data. Leave out subsample_size."
            )


def _depends_on_the_key(model: Model, start: Position) -> bool:
    """`scan`, for one, asks for a key and then has no use for it."""
    reseeded = _WithoutRandomness(model.run.fn)  # type: ignore[attr-defined]
    reseeded.seed = 1
    other = dataclasses.replace(model, run=reseeded)

    @compiled(jax.lax.stop_gradient)
    def results() -> list[Any]:
        return [(one(start), one.values(start, one.discrete)) for one in (model, other)]

    first, second = map(jax.tree.leaves, results())
    return not trees.is_traced(first) and not all(
        np.array_equal(*pair, equal_nan=True)
        for pair in zip(first, second, strict=True)
    )


def _check_enumerable(site: dict[str, Any]) -> None:
    strategy = site["infer"].get("enumerate") or "parallel"
    if not site["fn"].has_enumerate_support or strategy != "parallel":
        raise RuntimeError(
            f"The discrete site {site['name']!r} cannot be enumerated in parallel. "
            "Give it a law with a finite support, or sum it out by hand."
        )


def _check_plates(trace: dict[str, Any]) -> None:
    """Enumeration uses the axes that no plate has, and would take these for its own."""
    for name, site in trace.items():
        if site["type"] != "sample":
            continue
        declared = {frame.dim for frame in site["cond_indep_stack"]}
        shape = batch_shape_of(site)
        is_scanned = site.get("_control_flow_done", False)  # time is its first axis
        for axis in range(is_scanned - len(shape), 0):
            if shape[axis] > 1 and axis not in declared:
                raise ValueError(
                    f"The site {name!r} has a batch axis, {axis}, with no plate. In a "
                    "model with discrete latent sites, put it in numpyro.plate, or use "
                    ".to_event()."
                )


def _unconstrained(site: dict[str, Any]) -> Array:
    if isinstance(site["fn"], dist.Delta):
        raise ValueError(
            f"The site {site['name']!r} has no density. Use numpyro.deterministic."
        )
    with numpyro.infer.util.helpful_support_errors(site, raise_warnings=True):
        free = dist.biject_to(site["fn"].support).inv(site["value"])
    return jnp.where(jnp.isfinite(free), free, 0.0)


def _log_overcount(site: dict[str, Any]) -> Any:
    """A masked discrete site gives each of its K values the weight 1, and not 1 / K."""
    mask = supports.mask_of(site["fn"])
    if mask is None:
        return 0.0
    num_masked = jnp.sum(~jnp.broadcast_to(mask, site["fn"].batch_shape))
    return num_masked * math.log(len(site["fn"].enumerate_support(expand=False)))


def _with_random_outputs(model: Model, position: Position) -> Model:
    """The model, told which deterministic sites the enumerated ones flow into."""
    reached = _reached_outputs(
        functools.partial(model.values, position), model.discrete
    )
    for name in model.constrained:
        if name in reached:
            raise ValueError(
                f"The support of the site {name!r} depends on an enumerated site. Draw "
                "it on a fixed support, and rescale it afterwards."
            )
    names = tuple(name for name in reached if OURS not in name)
    model = dataclasses.replace(model, random_outputs=names)
    try:
        if names:
            jax.eval_shape(model.constrain, position)
    except (AssertionError, NotImplementedError, ValueError):
        warnings.warn(
            f"constrain leaves out the sites {names}. They depend on enumerated sites, "
            "which NumPyro's infer_discrete cannot draw in this model, as happens with "
            "scan. Write a Python loop, or average over them by hand inside f.",
            stacklevel=4,
        )
        return dataclasses.replace(model, can_draw=False)
    return model


def _reached_outputs(
    function: Callable[[Position], Position], inputs: Position
) -> list[str]:
    """The outputs that depend on the inputs. `vmap` tracks that, even in a scan."""
    flags: dict[str, bool] = {}
    probe = jax.vmap(lambda x: flags.update(batched_flags(function(x))))
    jax.eval_shape(probe, trees.take(inputs, None))
    return [name for name, is_reached in flags.items() if is_reached]


def _find_start(model: Model, guess: Position) -> Position:
    """`guess`, or else the first of ever wilder random points with a finite density."""
    flat, unravel = ravel_pytree(guess)
    num_tries = len(_RADII) * _TRIES_FOR_EACH

    def candidate(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number)
        noise = jax.random.uniform(key, (len(flat) + 1,), flat.dtype, -1, 1)
        # Every other try shifts all coordinates together, for many bounds of one kind.
        offsets = jnp.where(number % 2, noise[1:], noise[0] + noise[1:] / 10)
        radius = jnp.array(_RADII, flat.dtype)[number // _TRIES_FOR_EACH]
        return jnp.where(
            number == 0, flat, jnp.where(number % 3, 0, flat) + radius * offsets
        )

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number = state[0] + 1
        return number, jnp.isfinite(model(unravel(candidate(number))))

    @compiled(jax.lax.stop_gradient)
    def search() -> tuple[Position, Array]:
        number, is_found = while_loop(
            lambda state: ~state[1] & (state[0] < num_tries - 1),
            attempt,
            (jnp.int32(-1), jnp.bool_(False)),
        )
        return unravel(candidate(number)), is_found

    start, is_found = search()
    if not trees.is_traced(is_found) and not is_found:
        raise RuntimeError(
            f"The model's density is not finite at any of {num_tries:,} starting "
            "points. At the prior medians, the trouble is with "
            f"{_faulty_sites(model, guess)}. Check that the data lie in the support, "
            "and put missing values under an obs_mask."
        )
    return start


def _faulty_sites(model: Model, position: Position) -> list[str]:
    given = handlers.substitute(model.placed(position), model.discrete)
    with handlers.block(), warnings.catch_warnings(action="ignore"):
        terms, _ = numpyro.infer.util.compute_log_probs(given, (), {}, {})
    names = (
        n.removeprefix(BOUNDS) for n, term in terms.items() if not jnp.isfinite(term)
    )
    return list(dict.fromkeys(names))


def _idle_coordinates(
    model: Model, sites: dict[str, Any], start: Position
) -> dict[str, Any]:
    """Those that a mask leaves with no prior, and that the model does not use.

    They would make the posterior improper. `obs_mask` makes one for each observation.
    """
    idle: dict[str, Any] = {}
    for name, site in sites.items():
        mask = supports.mask_of(site["fn"])
        if mask is None:
            continue
        is_masked = ~jnp.broadcast_to(mask, site["fn"].batch_shape)
        is_masked = jnp.broadcast_to(
            trees.align_leading(is_masked, start[name]), start[name].shape
        )
        if not name.endswith("_unobserved"):
            is_masked &= _is_unused(model, start, name, is_masked)
        if trees.is_traced(is_masked):
            idle[name] = is_masked
        elif is_masked.any():
            idle[name] = np.asarray(is_masked)
    return idle


@compiled(jax.lax.stop_gradient)
def _is_unused(model: Model, start: Position, name: str, chosen: Array) -> Array:
    """Whether moving the chosen coordinates changes nothing but their Jacobian."""

    def density(shift: Array) -> Array:
        position = {**start, name: start[name] + shift * chosen}
        return model(position, without_jacobian=True)

    values = jax.vmap(density)(jnp.array([0.0, 0.7, -1.3], start[name].dtype))
    return jnp.all(values == values[0])
