"""A call that stays in one piece under `vmap` and `grad`, until it is lowered.

Some choices can only be made once the user's transformations have had their say: how
large the batch is, and what the derivative computes. JAX has no hook there but a
primitive. Each rule of this one transforms the code inside, and seals the result.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxuis._jax.closures import Closure, hoist, with_vmap_rule
from jaxuis._jax.sharding import evaluate
from jaxuis._jax.trees import PyTree


class Seal(NamedTuple):
    """What to do at the last moment.

    Attributes:
        on_cpu: Rewrites the code, as it is lowered for a CPU.
        mapper: `mapper(function, items)` takes the place of `vmap`, if given.
    """

    on_cpu: Callable[[Any], Any] = lambda code: code
    mapper: Callable[[Closure, PyTree], PyTree] | None = None


def call_sealed(seal: Seal, thunk: Closure) -> PyTree:
    """`thunk()`."""
    jaxpr, consts = thunk.program.jaxpr, thunk.consts
    code = jax.make_jaxpr(lambda *inputs: evaluate(jaxpr, inputs))(*consts)
    outputs = _sealed_p.bind(*consts, code=code, seal=seal)
    # An input that is only handed back, as data are to a derivative, needs no copy.
    inputs = dict(zip(map(id, code.jaxpr.invars), consts, strict=True))
    outputs = [*map(inputs.get, map(id, code.jaxpr.outvars), outputs)]
    return jax.tree.unflatten(thunk.program.out_tree, outputs)


def batched_flags(tree: PyTree) -> PyTree:
    """For each leaf, whether it differs along the innermost `vmap`."""
    flags = [jax.tree.map(lambda _: False, tree)]

    def record(size: int, is_batched: list[PyTree], tree: PyTree) -> Any:
        flags[0] = is_batched[0]
        return (), ()

    with_vmap_rule(lambda tree: (), record)(tree)
    return flags[0]


def _run(*args: Any, code: ClosedJaxpr, seal: Seal | None = None) -> list[Any]:
    return evaluate(code.jaxpr, code.consts, *args)


def _of_some(
    code: ClosedJaxpr, args: Sequence[Any], places: Sequence[int]
) -> Callable[[Sequence[Any]], list[Any]]:
    """The code as a function of the arguments at these places."""

    def function(values: Sequence[Any]) -> list[Any]:
        given = dict(zip(places, values, strict=True))
        return _run(*(given.get(i, arg) for i, arg in enumerate(args)), code=code)

    return function


def _jvp(
    args: Sequence[Any], dots: Sequence[Any], *, code: ClosedJaxpr, seal: Seal
) -> tuple[list[Any], list[Any]]:
    """Two calls, so that reverse mode can keep the first and transpose the second."""
    places = [i for i, dot in enumerate(dots) if not isinstance(dot, ad.Zero)]
    is_real = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in code.out_avals]

    def function(values: Sequence[Any]) -> tuple[dict[int, Any], list[Any]]:
        outputs = _of_some(code, args, places)(values)
        return {i: x for i, x in enumerate(outputs) if is_real[i]}, outputs

    def linearize() -> Any:
        return jax.linearize(function, [args[i] for i in places], has_aux=True)[1:]

    linear, outputs = call_sealed(seal, hoist(linearize))
    changes = call_sealed(seal, hoist(lambda: linear([dots[i] for i in places])))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, [changes.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(
    cotangents: Sequence[Any], *args: Any, code: ClosedJaxpr, seal: Seal
) -> list[Any]:
    places = [i for i, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    used = [i for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)]

    def linear(values: Sequence[Any]) -> list[Any]:
        outputs = _of_some(code, args, places)(values)
        return [outputs[i] for i in used]

    def transposed() -> list[Any]:
        examples = [ad.zeros_like_aval(args[i].aval) for i in places]
        return jax.linear_transpose(linear, examples)([cotangents[i] for i in used])[0]

    results = dict(zip(places, call_sealed(seal, hoist(transposed)), strict=True))
    return [results.get(i) for i in range(len(args))]


def _batch(
    args: Sequence[Any], axes: Sequence[int | None], *, code: ClosedJaxpr, seal: Seal
) -> tuple[list[Any], list[int | None]]:
    places = [i for i, axis in enumerate(axes) if axis is not None]
    items = [jnp.moveaxis(args[i], axes[i] or 0, 0) for i in places]
    function = _of_some(code, args, places)

    def split(item: list[Any]) -> tuple[dict[int, Any], dict[int, Any]]:
        """What all the batch shares is not copied for each member."""
        outputs = function(item)
        parts: tuple[dict[int, Any], dict[int, Any]] = {}, {}
        for i, is_own in enumerate(batched_flags(outputs)):
            parts[not is_own][i] = outputs[i]
        return parts

    def mapped() -> tuple[dict[int, Any], dict[int, Any]]:
        if seal.mapper is None:
            return jax.vmap(split, out_axes=(0, None))(items)
        each = hoist(function, [code.in_avals[i] for i in places])
        return dict(enumerate(seal.mapper(each, items))), {}

    own, shared = call_sealed(seal, hoist(mapped))
    numbers = range(len(code.out_avals))
    outputs = {**own, **shared}
    return [outputs[i] for i in numbers], [0 if i in own else None for i in numbers]


def _run_on_cpu(*args: Any, code: ClosedJaxpr, seal: Seal) -> list[Any]:
    return _run(*args, code=seal.on_cpu(code))


_lower = functools.partial(mlir.lower_fun, multiple_results=True)
_sealed_p = Primitive("jaxuis_sealed")
_sealed_p.multiple_results = True
_sealed_p.def_impl(_run)
# JAX 0.12 expands some operations, such as `searchsorted`, only after transformations.
_sealed_p.to_lojax = _run  # type: ignore[method-assign]
_sealed_p.def_effectful_abstract_eval(
    lambda *_, code, seal: (code.out_avals, code.effects)
)
ad.primitive_jvps[_sealed_p] = _jvp
ad.primitive_transposes[_sealed_p] = _transpose
batching.primitive_batchers[_sealed_p] = _batch
mlir.register_lowering(_sealed_p, _lower(_run))
mlir.register_lowering(_sealed_p, _lower(_run_on_cpu), platform="cpu")
