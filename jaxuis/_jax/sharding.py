"""Run a batch that is split among devices as a smaller batch on each of them.

A loop over the whole batch would make the devices agree at every step. Inside
`shard_map` each runs its own. But traced code remembers the mesh that it was traced
on, so it has to be replayed there.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec, use_abstract_mesh

from jaxuis._jax.replay import bind, map_params, replay, retraced
from jaxuis._jax.trees import PyTree

_NO_MESH = AbstractMesh((), ())


def implied_mesh(arrays: Sequence[Array]) -> AbstractMesh | None:
    """The explicit mesh that the arrays are on, if the caller has not set one."""
    if jax.sharding.get_abstract_mesh().empty:
        for array in arrays:
            mesh = jax.typeof(array).sharding.mesh
            if mesh.explicit_axes:
                return mesh
    return None


def on_each_shard(
    run: Callable[..., PyTree],
    shape: tuple[int, ...],
    axes: Sequence[tuple[bool, ...]],
    arrays: Sequence[Array],
) -> PyTree:
    """`run(shape, *arrays)`, on each device's part if the batch is split.

    Args:
        run: Takes the shape of a batch and its arrays. Its results lead with that
            shape.
        shape: The whole batch's.
        axes: For each array, which axes of the batch it leads with.
        arrays: The whole batch's.
    """
    splits: list[tuple[str, ...]] = [()] * len(shape)
    for array, flags in zip(arrays, axes, strict=True):
        sharding = jax.typeof(array).sharding
        own = [axis for axis, flag in enumerate(flags) if flag]
        for axis, names in zip(own, sharding.spec, strict=False):
            if names is not None:
                splits[axis], mesh = _as_tuple(names), sharding.mesh
    if not any(splits):
        return run(shape, *arrays)

    def spec(flags: Sequence[bool]) -> PartitionSpec:
        return PartitionSpec(*(s for s, on in zip(splits, flags, strict=True) if on))

    part = tuple(
        size // math.prod(mesh.shape[name] for name in names)
        for size, names in zip(shape, splits, strict=True)
    )
    specs = tuple(map(spec, axes))
    return jax.shard_map(
        lambda *parts: run(part, *parts),
        mesh=mesh,
        in_specs=specs,
        out_specs=spec([True] * len(shape)),
        check_vma=False,
    )(
        *(
            jax.reshard(a, NamedSharding(mesh, s))
            for a, s in zip(arrays, specs, strict=True)
        )
    )


def evaluate(jaxpr: Jaxpr, consts: Sequence[Any], *args: Any) -> list[Any]:
    """`eval_jaxpr`, also inside a `shard_map` that `jaxpr` was traced outside of."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes and _knows_another_mesh(jaxpr, mesh):
        return replay(jaxpr, consts, args, _on_this_mesh)
    return jax.core.eval_jaxpr(jaxpr, consts, *args)


def _knows_another_mesh(jaxpr: Jaxpr, mesh: Any) -> bool:
    outputs = [var for eqn in jaxpr.eqns for var in eqn.outvars]
    shardings = [getattr(var.aval, "sharding", None) for var in jaxpr.invars + outputs]
    return any(s and not s.mesh.empty and s.mesh != mesh for s in shardings)


def _on_this_mesh(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Carry out an operation on the current mesh, with every array whole."""
    mesh = jax.sharding.get_abstract_mesh()
    params = map_params(_moved, eqn)
    # By way of no mesh, since JAX refuses a change from one size to another.
    with eqn.ctx.manager, use_abstract_mesh(_NO_MESH), use_abstract_mesh(mesh):
        return bind(eqn, inputs, **params)


def on_this_mesh(eqn: JaxprEqn) -> JaxprEqn:
    """The operation, with any sharding that it names moved to the current mesh."""
    return eqn.replace(
        params=map_params(
            lambda x: _moved(x) if isinstance(x, NamedSharding) else x, eqn
        )
    )


def _moved(parameter: Any) -> Any:
    """An operation's parameter, as it would be if traced on the current mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    if isinstance(parameter, NamedSharding):
        return NamedSharding(mesh, PartitionSpec(*[None] * len(parameter.spec)))

    def whole(aval: Any) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, PartitionSpec())
        return jax.ShapeDtypeStruct(
            aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding
        )

    return retraced(parameter, functools.partial(replay, rule=_on_this_mesh), whole)


def _as_tuple(names: str | tuple[str, ...]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names
