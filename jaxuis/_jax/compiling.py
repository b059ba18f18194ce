"""Compile each call as one program, and each distinct program only once.

Users pass closures, and a closure over new data is a new function to `jax.jit`. So
their code is traced afresh in every call, with the data as arguments. What is kept:

1. For each lowered module, its executable. What the module does not show is in the key
   beside it: which arguments it reads, JAX's own types for the inputs and outputs, the
   settings, and the Python functions it calls.
2. For each `outline` of a trace, its module's digest. That spares the lowering.
3. For each `fingerprint` of the user's code, the executables of the `program`s around
   it. That spares the tracing of the library's own code.

None of these holds a trace, and so none holds the user's data.
"""

import collections
import functools
import hashlib
import re
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
from jax import Array
from jax.extend.core import Jaxpr, jaxpr_as_fun
from jax.stages import Compiled, Lowered, Traced

from jaxuis._jax import sizing
from jaxuis._jax.closures import (
    Closure,
    Program,
    equations,
    full_precision,
    has_foreign_vmap_rule,
    hoist,
)
from jaxuis._jax.lapack import call_safely, in_small_batches, may_deadlock
from jaxuis._jax.outline import outline
from jaxuis._jax.sharding import implied_mesh
from jaxuis._jax.trees import PyTree, is_staging, is_traced, take, to_host

P = ParamSpec("P")
T = TypeVar("T")

_MAX_KEPT = 64  # an executable maps memory, and a process may hold only so many maps
# A module only refers to these. Their values are held beside it, in the executable.
_HIDDEN_CONSTANT = "jax.const"
_HOST_CALL = re.compile(r"custom_call @\w*callback|is_host_transfer = true")

# JAX 0.10 still has XLA's older way to emit CPU kernels. A program of many small ones
# then compiles in half the time. But a large kernel may not be vectorised.
QUICK_TO_COMPILE: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    if jax.__version_info__[:2] == (0, 10)
    else {}
)
# This takes less than half of that again, and runs about five times slower.
UNOPTIMISED = QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0}

Effort: TypeAlias = dict[str, Any] | None
_Cache: TypeAlias = collections.OrderedDict[Hashable, Any]
_executables: _Cache = collections.OrderedDict()
_facts: _Cache = collections.OrderedDict()
# Spares the outline when the same trace runs again, and goes when that trace does.
_by_trace: weakref.WeakKeyDictionary[Jaxpr, dict[Hashable, Compiled]] = (
    weakref.WeakKeyDictionary()
)


def compiled(
    on_inputs: Callable[[Closure], Closure] = lambda inputs: inputs,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorator: `jax.jit` for a function whose arguments include closures.

    Args:
        on_inputs: Applied to all that a transformed call depends on, to stop or
            forbid derivatives.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            thunk = hoist(lambda: function(*args, **kwargs))
            if not (is_traced(thunk) or is_staging()):
                return executable(thunk.program, _call)(thunk.consts)
            mesh = implied_mesh(thunk.consts)
            if mesh is None:
                return _staged(on_inputs(thunk))
            # `vmap` cannot split a result that was traced with no mesh.
            with jax.sharding.use_abstract_mesh(mesh):
                return _staged(on_inputs(hoist(lambda: function(*args, **kwargs))))

        return call

    return decorate


def compile_once(function: Callable[..., T], *examples: PyTree) -> Callable[..., T]:
    """`function`, traced once, for many eager calls on arguments like these."""
    traced = hoist(function, *examples)
    return functools.partial(executable(traced.program, _call), traced.consts)


def executable(
    program: Program, build: Callable[..., Callable[..., Any]], *options: Hashable
) -> Callable[..., PyTree]:
    """`build(program, *options)`, compiled, for calls outside any transformation.

    What it returns must have the structure of `program`'s output.
    """

    def flat(*args: PyTree) -> list[Any]:
        return jax.tree.leaves(build(program, *options)(*args))

    def run(*args: PyTree) -> PyTree:
        if jax.config.values["jax_disable_jit"]:
            return build(program, *options)(*args)
        known = _by_trace.setdefault(program.jaxpr, {})
        setting = _setting(args, options)
        if (build, setting) not in known:
            known[build, setting] = _compile(_trace(flat, args), setting).result()
        return jax.tree.unflatten(program.out_tree, known[build, setting](*args))

    return run


def identified(
    function: Callable[..., T], identity: Hashable, effort: Effort = None
) -> Callable[..., T]:
    """`function`, compiled for eager calls. Its arguments must keep their types.

    Another function with the same `identity` is spared even the tracing. So that must
    tell all of its code, and it must capture no data. A call with `ahead=True` returns
    only the types of the results, and leaves the compilation to another thread.
    `effort` has XLA's options for a CPU.
    """
    ready: list[tuple[Future[Compiled], list[Any], Any]] = []

    def make(args: PyTree, setting: Hashable, ahead: bool) -> Any:
        structures = []

        def flat(*args: PyTree) -> list[Array]:
            leaves, structure = jax.tree.flatten(function(*args))
            structures.append(structure)
            return leaves

        traced = _trace(flat, args)
        return (
            _compile(traced, setting, ahead, effort),
            traced.out_info,
            structures[0],
        )

    def run(*args: PyTree, ahead: bool = False) -> T:
        if jax.config.values["jax_disable_jit"]:
            return function(*args)
        if not ready:
            setting = _setting(args, ())
            key = identity and (identity, setting)
            ready.append(_kept(_executables, key, lambda: make(args, setting, ahead)))
        found, types, structure = ready[0]
        return jax.tree.unflatten(structure, types if ahead else found.result()(*args))

    return run


def program(
    function: Callable[..., T],
    code: PyTree,
    *options: Hashable,
    identity: Hashable,
    effort: Effort = None,
) -> Callable[..., T]:
    """`function(code, *options, *args)`, as `identified`. `code` holds `Closure`s.

    `identity` is a `fingerprint` of the code, in the forms that `function` uses.
    """
    consts, structure = jax.tree.flatten(code)

    def whole(consts: list[Array], *args: PyTree) -> T:
        return function(jax.tree.unflatten(structure, consts), *options, *args)

    run = identified(whole, identity and (function, options, identity), effort)
    return functools.partial(run, consts)


def threaded_program(
    function: Callable[..., T],
    code: PyTree,
    *options: Hashable,
    identity: Hashable,
    effort: Effort = None,
) -> Callable[..., T]:
    """A `program` for many threads, each of which runs it on its default device."""
    ready: dict[Any, Callable[..., T]] = {}
    lock = threading.Lock()

    def run(*args: PyTree, ahead: bool = False) -> T:
        device = jax.default_device.value
        with lock:
            if device not in ready:
                own = jax.tree.map(lambda x: jax.device_put(_uncommitted(x)), code)
                ready[device] = program(
                    function, own, *options, identity=identity, effort=effort
                )
                return ready[device](*args, ahead=ahead)
        return ready[device](*args, ahead=ahead)

    return run


def fingerprint(
    function: Callable[..., PyTree], code: PyTree, *args: PyTree
) -> Hashable:
    """A key for `function(code, *args)`, alone and under `vmap`, whatever the data.

    It says nothing about derivatives that `function` does not take itself. It is None
    if there is a `custom_vmap` rule of the user's, which could differ at another size.
    """
    traced = hoist(function, code, *args)
    # `vmap` uses up a rule, so look in the parts too.
    parts = jax.tree.leaves((traced, code), lambda x: isinstance(x, Closure))
    if any(has_foreign_vmap_rule(x.program.jaxpr) for x in parts if callable(x)):
        return None

    def batch_of_one(consts: list[Array], leaves: list[Array], args: PyTree) -> PyTree:
        one = functools.partial(Closure(consts, traced.program), leaves)
        return jax.tree.leaves(jax.vmap(one)(take(args, None)))

    inputs = traced.consts, jax.tree.leaves(code), jax.tree.leaves(args)
    with full_precision():
        batched = jax.jit(batch_of_one).trace(*inputs)
    identity = _identity(batched, functools.cache(batched.lower))
    # Our code asks which operations the user's has, and lowering hides some of them.
    names = frozenset(eqn.primitive.name for eqn in equations(traced.program.jaxpr))
    return identity and (identity, traced.program.out_tree, names)


def remembered(key: Hashable, work_out: Callable[[], T]) -> T:
    """A small fact about some code, such as a size. A key of None keeps nothing."""
    return _kept(_facts, key and (key, _configuration()), work_out)


def _uncommitted(array: Array) -> Any:
    """So that it goes to the default device, wherever the user placed it."""
    return to_host(array) if getattr(array, "committed", False) else array


def _staged(thunk: Closure) -> PyTree:
    code = thunk.program  # not an argument, which JAX would keep alive
    return jax.jit(lambda consts: call_safely(Closure(consts, code)))(thunk.consts)


def _trace(function: Callable[..., list[Any]], args: PyTree) -> Traced:
    with full_precision():
        traced = jax.jit(function).trace(*args)
    if not may_deadlock(traced.jaxpr.jaxpr):
        return traced
    run = jaxpr_as_fun(in_small_batches(traced.jaxpr))
    return jax.jit(lambda *args: run(*jax.tree.leaves(args))).trace(*args)


def _call(program: Program) -> Callable[..., PyTree]:
    return lambda consts, *args: Closure(consts, program)(*args)


def _setting(args: PyTree, options: Hashable) -> Hashable:
    """What decides an executable besides its module: placement and configuration."""
    leaves, structure = jax.tree.flatten(args)
    placed = tuple(
        (jax.typeof(leaf), getattr(leaf, "sharding", 0), getattr(leaf, "committed", 0))
        for leaf in leaves
    )
    return structure, placed, options, _configuration()


def _configuration() -> Hashable:
    return jax.sharding.get_mesh(), repr(jax.config.values), sizing.lane_override()


def _compile(
    traced: Traced, setting: Hashable, ahead: bool = False, effort: Effort = None
) -> Future[Compiled]:
    lower = functools.cache(traced.lower)
    identity = _identity(traced, lower)
    effort = effort if jax.default_backend() == "cpu" else None

    def start() -> Future[Compiled]:
        if not ahead:
            done = Future[Compiled]()
            done.set_result(lower().compile(effort))
            return done
        thread = ThreadPoolExecutor(1)
        started = thread.submit(lower().compile, effort)
        thread.shutdown(wait=False)
        return started

    return _kept(_executables, identity and (identity, setting), start)


def _identity(traced: Traced, lower: Callable[[], Lowered]) -> Hashable:
    """Equal only for traces that compute the same; None if that cannot be shown."""
    code = traced.jaxpr
    shown = outline(code)

    def of_module() -> Hashable:
        module, callbacks = lower().as_text(), tuple(_callbacks(code.jaxpr))
        if _HIDDEN_CONSTANT in module or (_HOST_CALL.search(module) and not callbacks):
            return None
        # Every argument must have a name, or two of them could be confused.
        if "loc(unknown)" in (read := _arguments_read(lower())):
            return None
        # A module numbers only the callbacks that it uses. The outline says which.
        calls = callbacks and (callbacks, shown.digest)
        types = *code.in_avals, *code.out_avals
        return hashlib.sha256(module.encode()).digest(), read, types, calls

    return remembered(shown, of_module)


def _arguments_read(lowered: Lowered) -> tuple[str, ...]:
    """The names of the arguments that `jit` kept. It drops those that are not read.

    So a program that reads only its first argument can have the same module as one that
    reads only its second. With `keep_unused`, JAX 0.12 would keep the trace alive.
    """
    module: Any = lowered.compiler_ir()
    main = next(x for x in module.body if x.sym_name.value == "main")
    return tuple(str(argument.location) for argument in main.arguments)


def _kept(cache: _Cache, key: Hashable, make: Callable[[], T]) -> T:
    """The least recently used goes first."""
    if key is None:
        return make()
    cache[key] = found = cache.pop(key, None) or make()
    if len(cache) > _MAX_KEPT:
        cache.popitem(last=False)
    return found


def _callbacks(jaxpr: Jaxpr) -> Iterator[Hashable]:
    """The Python functions that the user's code calls."""
    return (
        eqn.params["callback"] for eqn in equations(jaxpr) if "callback" in eqn.params
    )
