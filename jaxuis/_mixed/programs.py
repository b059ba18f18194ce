"""The two programs of a fit: totals on fixed draws, and on the engine's chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import Block
from jaxuis._engine.mixtures import PART_SIZE, Mixture
from jaxuis._engine.run import Runs, Values, run_blocks
from jaxuis._jax import sizing, trees
from jaxuis._jax.compiling import QUICK_TO_COMPILE, fingerprint, threaded_program
from jaxuis._jax.keys import subkey
from jaxuis._many.programs import MAX_COMPONENTS, Code, Programs, Tile
from jaxuis._mixed.blocks import Averages, Group, follow, weigh
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search.problem import Form, repeat

# A total pools the errors of all its groups, so each needs few replicates. Larger
# blocks are the better use of draws, since quasi-random points gain from their number.
NUM_REPLICATES = 16
# Below so many bytes for one draw of all the groups, compiling takes most of the time.
_SMALL_JOB = 1e5


class Call(NamedTuple):
    """Some groups whose blocks have one size. The arrays have room for more.

    Attributes:
        components: Those of each group in turn, on one axis.
        log_z: A rough value for each group.
    """

    tile: Tile
    components: Component
    log_z: Any
    num_groups: Any
    num_components: Any
    num_parts: Any

    def problem(self, code: Code, form: Form, owner: Array) -> tuple[Group, Mixture]:
        item, count = trees.take(self.tile.items, owner), self.num_components
        mixture = Mixture(
            lambda k: trees.take(self.components, owner * count + k), count, form.df
        )
        return Group(code, form, item, *self.tile.shared), mixture

    def key(self, owner: Array) -> Array:
        return subkey(self.tile.key, self.tile.numbers[owner])


class Survey(NamedTuple):
    """What fixed draws show of one group.

    Attributes:
        halves: Log Ẑ and then the score, from each of two independent blocks.
        moments: The mean and the standard deviation of x.
        efficiency: The effective sample size of both blocks, for each draw.
        law: The first component, for next time.
    """

    halves: Any
    moments: Any
    efficiency: Any
    has_edge: Any
    law: Any


class FitPrograms:
    """For the groups of one width. A call has room for `capacity` components."""

    def __init__(self, programs: Programs) -> None:
        code, form = programs.code, programs.form
        point_bytes = max(programs.point_bytes, 2 * form.size * form.dtype.itemsize)
        lanes = sizing.items_in_a_step(
            programs.num_problems, 2 * PART_SIZE * point_bytes
        )
        self.capacity = MAX_COMPONENTS * lanes

        def gradients(code: Code, x: Array, item: Any, shared: Any) -> Any:
            return Group(code, form, item, *shared).gradients(x[:, None], x[:1])

        both = programs.identity, fingerprint(gradients, code, *programs.example)
        is_small = programs.num_problems * point_bytes < _SMALL_JOB
        options: dict[str, Any] = {
            "identity": both if all(both) else None,
            "effort": QUICK_TO_COMPILE if is_small else None,
        }
        self.survey = threaded_program(_survey, code, form, lanes, **options)
        self.run = threaded_program(_run, code, form, lanes, **options)


def _survey(
    code: Code,
    form: Form,
    lanes: int,
    call: Call,
    is_moving: Array,
    first_round: Array,
    least_share: Array,
) -> Survey:
    """Round 0 moves each law to its posterior, and round 1 measures on other draws."""
    zero = jnp.zeros((), form.dtype)

    def one(owner: Array) -> Survey:
        group, given = call.problem(code, form, owner)

        def turn(number: Array, last: Survey) -> Survey:
            mixture = given._replace(
                component=lambda k: trees.select(
                    jnp.asarray(k == 0), last.law, given.component(k)
                )
            )

            def half(index: Array) -> Block:
                key = subkey(call.key(owner), 2 * number + index)
                return weigh(
                    key,
                    group,
                    mixture,
                    call.num_parts,
                    zero,
                    least_share,
                    is_strict=False,
                )

            log_z, each = jax.vmap(half)(jnp.arange(2))
            found = trees.weighted_sum(weights.normalize(log_z), each)
            size = 2 * PART_SIZE * call.num_parts * call.num_components
            efficiency = jnp.exp(weights.log_mean(log_z) - found.log_weight)
            law = follow(last.law, found, size * efficiency)
            return Survey(
                jnp.hstack([log_z[:, None], each.score]),
                _in_own_units(last.law, found),
                efficiency,
                found.has_edge > 0,
                trees.select(is_moving[owner], law, last.law),
            )

        return repeat(
            2 - first_round,
            lambda i, x: turn(i + first_round, x),
            blank._replace(law=given.component(0)),
            owner,
        )

    def add(number: Array, found: Survey) -> Survey:
        owners = jnp.minimum(number * lanes + jnp.arange(lanes), call.num_groups - 1)
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(
                old, new, number * lanes, 0
            ),
            found,
            jax.vmap(one)(owners),
        )

    shapes = (2, 1 + len(call.tile.shared[0])), (2, form.size), ()
    zeros = (jnp.zeros(shape, form.dtype) for shape in shapes)
    blank = Survey._make([*zeros, jnp.bool_(False), trees.take(call.components, 0)])
    empty = jax.tree.map(
        lambda x: jnp.zeros((len(is_moving), *x.shape), x.dtype), blank
    )
    return jax.lax.fori_loop(0, -(-call.num_groups // lanes), add, empty)


def _in_own_units(law: Component, found: Averages) -> Array:
    z = found.first[: len(law.loc)]
    covariance = found.second[: len(z), : len(z)] - jnp.outer(z, z)
    variance = jnp.sum(trees.matmul(law.factor, covariance) * law.factor, axis=1)
    mean = law.loc + trees.matmul(law.factor, z)
    return jnp.stack([mean, jnp.sqrt(jnp.maximum(variance, 0))])


def _run(
    code: Code, form: Form, lanes: int, call: Call, units: Array, wants_score: Array
) -> Runs:
    """Its answers are x less the first centre, `units @ score`, and log Z."""
    eps = jnp.finfo(form.dtype).eps

    def draw(owner: Array, key: Array) -> Block:
        group, mixture = call.problem(code, form, owner)
        log_z, found = weigh(
            key, group, mixture, call.num_parts, call.log_z[owner], eps, wants_score
        )
        law = mixture.component(0)
        mean, deviation = _in_own_units(law._replace(loc=0 * law.loc), found)
        first = jnp.concatenate([mean, trees.matmul(units, found.score)])
        second = jnp.pad(mean**2 + deviation**2, (0, len(units)))
        return Block(log_z, Values(jnp.stack([first, second])))

    owners = jnp.arange(len(call.log_z))
    answers = form._replace(num_values=form.size + len(units))
    scales = jnp.ones((len(owners), answers.num_answers), form.dtype)
    with sizing.lane_width(2 * lanes):
        return run_blocks(
            jax.vmap(call.key)(owners),
            draw,
            answers,
            PART_SIZE * call.num_parts * call.num_components,
            (0 * scales, scales),
            NUM_REPLICATES * (owners < call.num_groups),
            NUM_REPLICATES * lanes,
        )
