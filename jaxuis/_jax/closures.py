"""Closures as pytrees, so that transformation rules can see what they capture."""

import dataclasses
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxuis._jax.replay import bind, replay
from jaxuis._jax.sharding import evaluate
from jaxuis._jax.trees import PyTree

_CHANGES_STATE = (
    "A Flax NNX module changed its own state inside a function that must be pure, as "
    "dropout and batch norm do in training mode. Call that module outside log_density "
    "and f. Or, inside, give dropout a key of its own, with rngs=nnx.Rngs(key), and "
    "batch norm use_running_average=True."
)


# JAX prints static fields as it traces. Printing a jaxpr is slow, and keeps it alive.
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """The code of a traced function."""

    jaxpr: Jaxpr
    out_tree: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """A traced function whose leaves are the arrays that it closed over."""

    consts: list[Array]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr, out_tree = self.program.jaxpr, self.program.out_tree
        with full_precision():  # a transformation traces the user's rules only now
            outputs = evaluate(jaxpr, self.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(out_tree, outputs)

    def output_types(self) -> PyTree:
        """The shape and dtype of each leaf that a call returns."""
        types = [var.aval for var in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.program.out_tree, types)

    def zeros(self) -> PyTree:
        """Zeros shaped like what a call returns."""
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.output_types())


def full_precision() -> Any:
    """A context in which a product keeps all its digits, unless it says otherwise.

    By default a recent GPU rounds float32 factors to three digits, and a TPU to two.
    """
    return jax.default_matmul_precision("highest")


def hoist(function: Callable[..., PyTree], *args: PyTree) -> Closure:
    """Trace `function` afresh and in `full_precision`, for arguments like `args`."""
    # A new function, as JAX caches traces by identity and would miss a change to a
    # global. Of leaves, as JAX keeps its arguments' structure, with any trace in that.
    leaves, structure = jax.tree.flatten(args)
    return hoist_cached(lambda *x: function(*jax.tree.unflatten(structure, x)), *leaves)


def hoist_cached(function: Callable[..., PyTree], *args: PyTree) -> Closure:
    """Like `hoist`, but trace a given function only once, as `jax.jit` does."""
    try:
        with full_precision():
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    except Exception as error:
        if type(error).__name__ == "TraceContextError":
            raise TypeError(_CHANGES_STATE) from error
        raise
    program = Program(_code_alone(traced.jaxpr), jax.tree.structure(shapes))
    return Closure(list(traced.consts), program)


def precomputed(function: Closure) -> Closure:
    """The same function, with all that does not depend on its arguments computed now.

    A loop over particles then does that work once. And on a CPU, a look-up that is
    fused with the particles' arithmetic would keep that from being vectorised.
    """
    code, done = function.program, []

    def early(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        done.append(None if any(x is None for x in inputs) else bind(eqn, inputs))
        return done[-1] or [None] * len(eqn.outvars)

    def late(*args: Array) -> PyTree:
        known = iter(done)
        outputs = replay(
            code.jaxpr, function.consts, args, lambda *x: next(known) or bind(*x)
        )
        return jax.tree.unflatten(code.out_tree, outputs)

    with full_precision():
        replay(code.jaxpr, function.consts, [None] * len(code.jaxpr.invars), early)
    return hoist(late, *(var.aval for var in code.jaxpr.invars))


_stripped: weakref.WeakKeyDictionary[Jaxpr, Jaxpr] = weakref.WeakKeyDictionary()


def _code_alone(jaxpr: Any) -> Jaxpr:
    """In JAX 0.12 a jaxpr holds its constants, and would keep them alive."""
    if not getattr(jaxpr, "consts", None):
        return jaxpr
    if jaxpr not in _stripped:
        _stripped[jaxpr] = jaxpr.replace(consts=[var.aval for var in jaxpr.constvars])
    return _stripped[jaxpr]


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The `shard_map` axes along which some leaf differs between devices."""
    axes: frozenset[Any] = frozenset()
    for leaf in jax.tree.leaves(tree):
        axes |= jax.typeof(leaf).manual_axis_type.varying
    return axes


def vary_like(tree: PyTree, reference: PyTree) -> PyTree:
    """Mark every leaf as varying along all the axes that `reference` does."""
    axes = varying_axes(reference)

    def widen(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widen, tree)


def hoist_varying(trace: Callable[[PyTree], Any], example: PyTree) -> tuple[Any, Any]:
    """Return `trace(example)` and `example`, made to agree inside `shard_map`.

    A loop feeds a closure's output back in, so its argument must already vary
    along every axis that the captured arrays do.
    """
    example = vary_like(example, example)
    closures = trace(example)
    if varying_axes(closures) <= varying_axes(example):
        return closures, example
    example = vary_like(example, closures)
    return trace(example), example


def has_open_ended_work(jaxpr: Jaxpr) -> bool:
    """Whether its time can depend on its input, as that of an adaptive solver does."""
    return uses(jaxpr, {"while", "pure_callback", "io_callback"})


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation, with those inside loops, branches and calls."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def uses(jaxpr: Jaxpr, primitives: set[str]) -> bool:
    """Whether any operation has one of these names."""
    return any(eqn.primitive.name in primitives for eqn in equations(jaxpr))


def inputs_read(jaxpr: Jaxpr) -> set[int]:
    """The places of the arguments that reach a result, or a side effect."""
    reached: set[int] = set()

    def joined(values: list[Any]) -> frozenset[int]:
        return frozenset().union(*(x for x in values if isinstance(x, frozenset)))

    def rule(eqn: JaxprEqn, inputs: list[Any]) -> list[frozenset[int]]:
        reached.update(joined(inputs) if eqn.effects else ())
        return [joined(inputs)] * len(eqn.outvars)

    places = [frozenset([i]) for i in range(len(jaxpr.invars))]
    outputs = replay(jaxpr, [None] * len(jaxpr.constvars), places, rule)
    return reached | joined(outputs)


def marks(jaxpr: Jaxpr) -> set[str]:
    """The names that `checkpoint_name` left in this code, however it was wrapped."""
    return {e.params["name"] for e in equations(jaxpr) if e.primitive.name == "name"}


def with_vmap_rule(
    function: Callable[..., PyTree], rule: Callable[..., Any]
) -> Callable[..., PyTree]:
    """`custom_vmap`, for a rule of ours that changes only the order of the work.

    Make one for each call: JAX keeps a function's traces for as long as it lives.
    """

    def jaxuis_batched(*args: PyTree) -> PyTree:
        return function(*args)

    call = custom_vmap(jaxuis_batched)
    call.def_vmap(rule)
    return call


def has_foreign_vmap_rule(jaxpr: Jaxpr) -> bool:
    """Whether it has a `custom_vmap` that did not come from `with_vmap_rule`."""
    return any(
        eqn.params["call"].jaxpr.debug_info.func_name != "jaxuis_batched"
        for eqn in equations(jaxpr)
        if eqn.primitive.name == "custom_vmap_call"
    )
