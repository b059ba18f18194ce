"""The one cure for XLA's deadlock between batched LAPACK calls.

On a CPU, jaxlib spreads a large batch of matrices over XLA's thread pool, and waits.
But the waiting call holds a thread of that pool itself. So once there are as many such
calls as threads, none can finish. A small batch is done on the spot. Here every
factorisation and solve becomes a loop over small batches, and so it never waits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import mlir

from jaxuis._jax import trees
from jaxuis._jax.closures import Closure, full_precision, hoist, uses
from jaxuis._jax.replay import bind, map_params
from jaxuis._jax.sealing import Seal, call_sealed
from jaxuis._jax.sharding import on_each_shard
from jaxuis._jax.trees import PyTree

T = TypeVar("T")

_CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)  # later ones spread no batch
# Matrices times their side cubed. The costliest routines spread from twice this.
_SMALL_BATCH = 2**13
_OPERATIONS = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
    *("lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    "tridiagonal_solve",
}
_HIDDEN = {"custom_lin"}  # a user's backward rule, which is not traced until later
_WITH_LATER_CODE = _OPERATIONS | _HIDDEN | {"custom_vjp_call"}


def call_safely(thunk: Closure) -> PyTree:
    """`thunk()`, which no later `vmap` or `grad` can make deadlock, or imprecise.

    Inside the seal, backward rules are traced in `full_precision` too.
    """
    if uses(thunk.program.jaxpr, _WITH_LATER_CODE):
        return call_sealed(SEAL, thunk)
    return thunk()


def safely(function: Callable[..., T]) -> Callable[..., T]:
    """Decorator: `call_safely`, for arguments that need not be arrays."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if not (trees.is_staging() or trees.is_traced(args)):
            with full_precision():
                return function(*args)  # one operation at a time
        return call_safely(hoist(lambda: function(*args)))

    return call


def may_deadlock(jaxpr: Jaxpr) -> bool:
    """Whether this code may call LAPACK, in a JAX where that can hang."""
    return _CAN_DEADLOCK and uses(jaxpr, _OPERATIONS | _HIDDEN)


def in_small_batches(code: Any) -> Any:
    """Traced code with its LAPACK calls replaced, at any depth. Others are kept."""
    # In this order, since from JAX 0.11 on the two classes are one.
    if isinstance(code, Jaxpr) and may_deadlock(code):
        return code.replace(eqns=[*map(_replaced, code.eqns)])
    if isinstance(code, ClosedJaxpr) and may_deadlock(code.jaxpr):
        return ClosedJaxpr(in_small_batches(code.jaxpr), code.consts)
    return code


def _replaced(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name in _OPERATIONS:
        return eqn.replace(primitive=_looped_p, params={"call": eqn})
    return eqn.replace(params=map_params(in_small_batches, eqn))


def _looped(*operands: Array, call: JaxprEqn) -> list[Array]:
    batch = max((x.shape for x in operands), key=len)[:-2]
    side = max(size for x in operands for size in (1, *x.shape[len(batch) :]))
    width = max(_SMALL_BATCH // side**3, 1)

    def run(batch: tuple[int, ...], *operands: Array) -> list[Array]:
        if (count := math.prod(batch)) <= width:
            return bind(call, operands)
        flat = trees.merge_axes(operands, len(batch))
        outputs = jax.lax.map(functools.partial(bind, call), trees.in_rows(flat, width))
        outputs = trees.take(trees.merge_axes(outputs), slice(count))
        return trees.split_axis(outputs, batch)

    return on_each_shard(run, batch, [(True,) * len(batch)] * len(operands), operands)


SEAL = Seal(on_cpu=in_small_batches)

_looped_p = Primitive("jaxuis_looped")
_looped_p.multiple_results = True
_looped_p.def_abstract_eval(lambda *_, call: [var.aval for var in call.outvars])
mlir.register_lowering(_looped_p, mlir.lower_fun(lambda *x, call: bind(call, x)))
mlir.register_lowering(_looped_p, mlir.lower_fun(_looped), platform="cpu")
