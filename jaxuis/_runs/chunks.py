"""Run replicates in chunks, on one device or many."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxuis._jax import sizing, trees
from jaxuis._jax.checks import check_count, check_key
from jaxuis._jax.closures import Closure, Program, hoist, hoist_cached
from jaxuis._jax.compiling import executable, identified, remembered
from jaxuis._jax.lapack import safely
from jaxuis._jax.trees import PyTree
from jaxuis._runs.progress import progress_bar

_NUM_INDICES = 2**32  # fold_in takes 32 bits


@dataclasses.dataclass(frozen=True)
class Job:
    """Replicates `start` to `start + count` of a function, ready to run."""

    trace: Callable[[], Closure]
    identity: Hashable
    key: Array
    args: list[Any]
    start: Any
    count: int
    chunk: int
    devices: tuple[Any, ...] | None
    is_traced: bool

    @property
    def round_size(self) -> int:
        """Replicates in one chunk on every device."""
        return self.chunk * len(self.devices or [None])

    @property
    def spans_hosts(self) -> bool:
        return len({device.process_index for device in self.devices or []}) > 1

    @property
    def warnings(self) -> tuple[str, ...]:
        """Says so if the key is so short that some replicates will be equal."""
        bits = 32 * jax.eval_shape(jax.random.key_data, self.key).size
        last = self.count + (0 if trees.is_traced(self.start) else self.start)
        pairs = last**2 / 2 ** (bits + 1)
        if pairs < 1:
            return ()
        return (
            f"This key has only {bits} bits, so about {pairs:,.0f} of {last:,} "
            "replicates repeat another, and they are not independent. Use "
            'jax.random.key(seed), or impl="philox4x32".',
        )

    def run_traced(self) -> PyTree:
        """All the replicates, as part of an enclosing transformation."""
        num_rounds = -(-self.count // self.round_size)
        mesh = self._mesh_in_context() or self._mesh()
        run = _runner(self.trace().program, mesh, num_rounds, self.round_size)
        return trees.take(jax.jit(safely(run))(*self._inputs(0)), slice(self.count))

    def rounds(self, progress: bool | None) -> Iterator[tuple[int, PyTree]]:
        """For each round, how many replicates it added and its padded results."""
        run = self._eager_runner()
        if progress is None and self.count <= self.round_size:
            progress = False  # a bar would only time the compilation
        with progress_bar(self.count, progress, "replicates") as advance:
            for done in range(0, self.count, self.round_size):
                results = jax.block_until_ready(run(*self._inputs(done)))
                added = min(self.round_size, self.count - done)
                advance(added)
                yield added, results

    def _eager_runner(self) -> Callable[..., PyTree]:
        mesh = self._mesh()
        options = mesh, 1, self.round_size

        def whole(shared: tuple[Any, ...], last_offset: Array) -> PyTree:
            function = self.trace()
            shared = function.consts, *shared[1:]
            return _runner(function.program, *options)(shared, last_offset)

        if self.identity is None:
            run = executable(self.trace().program, _runner, *options)
        else:
            run = identified(whole, (self.identity, options))
        if mesh is None:
            return run

        def move(leaf: Any) -> Any:
            is_placed = getattr(leaf, "committed", False)
            whole = NamedSharding(mesh, PartitionSpec())
            return jax.device_put(leaf, whole) if is_placed else leaf

        def on_mesh(*inputs: Any) -> PyTree:
            # `devices` outranks a mesh that the caller set, or placed the data on.
            with jax.set_mesh(None):
                return run(*jax.tree.map(move, inputs))

        return on_mesh

    def _mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), ("replicates",)) if self.devices else None

    def _mesh_in_context(self) -> Any:
        """Traced code cannot leave the mesh that `jax.set_mesh` put it on."""
        mesh = jax.sharding.get_abstract_mesh()
        if self.devices is None or mesh.empty:
            return None
        if mesh.size != len(self.devices):
            raise ValueError(
                "Under jit or grad, devices must be those of the mesh in "
                f"jax.set_mesh, which has {mesh.size} and not {len(self.devices)}. "
                "Pass all of them."
            )
        return mesh

    def _inputs(self, done: int) -> tuple[Any, ...]:
        first = self.start + done
        first = first.astype(jnp.uint32) if trees.is_traced(first) else np.uint32(first)
        last_offset = np.uint32(self.count - done - 1)
        consts = self.trace().consts if self.identity is None else []
        return (consts, self.key, self.args, first), last_offset


def plan(
    fn: Callable[..., PyTree],
    key: Array,
    num_replicates: int,
    args: Sequence[PyTree] = (),
    start: Any = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    *,
    max_chunk: int = _NUM_INDICES,
    identity: Hashable = None,
) -> Job:
    """Check the arguments of `replicate`, and choose the chunk size.

    `fn` is not even traced if an earlier job had the same `identity`, as `identified`
    describes it.
    """
    count, key = check_count("num_replicates", num_replicates), check_key(key)
    if not isinstance(args, (tuple, list)):
        raise TypeError("args must be a tuple of fn's arguments. For one, write (x,).")
    if not trees.is_traced(start):
        start = check_count("start", start, minimum=0)
        if start + count > _NUM_INDICES:
            raise ValueError("A key gives only 2**32 replicates. Use a second key.")
    if chosen := check_devices(devices):
        _check_shardable(key)

    example = jax.random.fold_in(key, 0)
    tracer = hoist_cached if identity is None else hoist
    trace = functools.cache(lambda: tracer(fn, example, *args))
    leaves = jax.tree.leaves(args)
    share = -(-count // len(chosen or [None]))
    if batch_size is None:
        batched = [True] + [False] * len(leaves)
        limit = remembered(
            identity and (identity, "chunk"),
            lambda: sizing.largest_chunk(trace().program.jaxpr, batched),
        )
        chunk = sizing.even_share(min(share, max_chunk), limit)
    else:
        chunk = min(share, check_count("batch_size", batch_size))
    captured = trace() if identity is None else None
    is_traced = trees.is_traced((captured, example, leaves, start))
    return Job(trace, identity, key, leaves, start, count, chunk, chosen, is_traced)


def check_devices(devices: Sequence[Any] | None) -> tuple[Any, ...] | None:
    """Each of them once."""
    if devices is None:
        return None
    if not isinstance(devices, (tuple, list)) or not devices:
        raise TypeError("devices must be a non-empty list, such as jax.devices().")
    return tuple(dict.fromkeys(devices))


def _check_shardable(key: Array) -> None:
    if "philox" in str(jax.random.key_impl(key)) and jax.__version_info__ <= (0, 10, 2):
        raise ValueError(
            f"JAX {jax.__version__} cannot compile its philox generators for several "
            "devices. Use a default key, jax.random.key(seed), or leave out devices."
        )


def _runner(
    program: Program, mesh: Any, num_rounds: int, round_size: int
) -> Callable[..., PyTree]:
    def replicates(shared: tuple[Any, ...], offsets: Array) -> PyTree:
        """Takes and returns a row for each round."""
        consts, key, args, first = shared

        def one(offset: Array) -> PyTree:
            return Closure(consts, program)(
                jax.random.fold_in(key, first + offset), args
            )

        if num_rounds == 1:
            return trees.take(jax.vmap(one)(offsets[0]), None)
        return jax.lax.map(jax.vmap(one), offsets)

    def run(shared: tuple[Any, ...], last_offset: Array) -> PyTree:
        # The padding repeats the last replicate, so it meets no new kind of trouble.
        offsets = jnp.arange(num_rounds * round_size, dtype=jnp.uint32)
        offsets = jnp.minimum(offsets, last_offset)
        if mesh is None:
            return trees.merge_axes(replicates(shared, offsets.reshape(num_rounds, -1)))
        if mesh.explicit_axes:  # there, `vmap` follows the split of its argument
            split = PartitionSpec(None, mesh.explicit_axes)
            rows = jax.reshard(offsets.reshape(num_rounds, -1), split)
            results = replicates(jax.reshard(shared, PartitionSpec()), rows)
            return trees.merge_axes(jax.reshard(results, PartitionSpec()))
        return jax.shard_map(
            lambda shared, own: trees.merge_axes(
                replicates(shared, own.reshape(num_rounds, -1))
            ),
            mesh=mesh,
            in_specs=(PartitionSpec(), PartitionSpec(mesh.axis_names)),
            out_specs=PartitionSpec(mesh.axis_names),
            check_vma=False,  # the user's own loops need not know about sharding
        )(shared, offsets)

    return run
