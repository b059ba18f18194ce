"""Normal and Student-t proposals, alone or as a mixture with one shape of tail."""

import dataclasses
import functools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from scipy import linalg

from jaxuis._blocks.records import Proposal, PyTree
from jaxuis._jax import trees
from jaxuis._jax.data import read_array
from jaxuis._jax.lapack import safely
from jaxuis._jax.layout import Layout, as_arrays, flatten_position
from jaxuis.proposals._distributions.component import Component, standard_log_prob

DEFAULT_DF = 10  # polynomial tails, at little cost on a normal target
_MAX_PRODUCT_DF = 30  # beyond it, a product of df / 2 uniforms could underflow

AnyArray: TypeAlias = Any  # JAX's or NumPy's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Elliptical:
    """A mixture of K Student-t laws in d dimensions; normal ones if `df` is inf.

    The inverse factors are stored, so that a density is a product. These ask for full
    precision, since a GPU's default would make `log_prob` disagree with `sample`.
    While it is being fitted, its arrays are NumPy's.
    """

    log_weights: AnyArray  # (K,)
    locs: AnyArray  # (K, d)
    factors: AnyArray  # (K, d, d), lower Cholesky factors of the scale matrices
    inverse_factors: AnyArray
    layout: Layout
    df: float = dataclasses.field(metadata={"static": True})

    @property
    def num_components(self) -> int:
        return self.locs.shape[-2]

    @property
    def size(self) -> int:
        return self.locs.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.locs.dtype

    @property
    def shares(self) -> np.ndarray:
        """The components' probabilities, on the host."""
        return np.exp(self.log_weights)

    @property
    def components(self) -> Component:
        """All of them, on a first axis."""
        xp = self.factors.__array_namespace__()
        log_dets = xp.log(xp.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        arrays = self.locs, self.factors, self.inverse_factors
        return Component(*arrays, log_dets, xp.ones_like(log_dets))

    def scaled(self, factor: float) -> "Elliptical":
        """With every component wider by this factor."""
        factors, inverses = factor * self.factors, self.inverse_factors / factor
        return dataclasses.replace(self, factors=factors, inverse_factors=inverses)

    def sample(self, key: Array, count: int) -> PyTree:
        picks = None
        if self.num_components > 1:
            pick_key, key = jax.random.split(key)
            picks = jax.random.categorical(pick_key, self.log_weights, shape=(count,))
        noise = standard_draws(key, count, self.size, self.df, self.dtype)
        return self.place(noise, picks)

    def place(self, noise: Array, picks: Array | None = None) -> PyTree:
        """Move standard draws to the components in `picks`, or to the only one."""
        if picks is None:
            offsets = trees.matmul(noise, self.factors[0].T)
            return self.layout.unflatten(self.locs[0][None] + offsets)
        if self.num_components > self.size:
            offsets = jnp.sum(self.factors[picks] * noise[:, None, :], axis=-1)
        else:  # products with every factor are cheaper than a copy of one for each draw
            every = jnp.einsum("kij,nj->nki", self.factors, noise, precision="highest")
            offsets = jnp.take_along_axis(every, picks[:, None, None], axis=1)[:, 0]
        return self.layout.unflatten(self.locs[picks] + offsets)

    def log_prob(self, particle: PyTree) -> Array:
        terms = self.log_joint(particle)
        return terms[0] if len(terms) == 1 else jax.nn.logsumexp(terms)

    def log_joint(self, particle: PyTree) -> Array:
        """log(share times density) of each component."""
        point = self.layout.flatten(particle)[:, None]
        of_each = jax.vmap(lambda part: part.seen_from(point, self.df)[0][0])
        return self.log_weights + of_each(trees.as_jax(self.components))

    def proposal(self, info: Any = None, caveats: Any = None) -> Proposal:
        functions = Partial(Elliptical.sample, self), Partial(Elliptical.log_prob, self)
        return Proposal(*functions, info, _caveats=caveats)


def default_df(size: int) -> int:
    """Tails that cost a normal target about a quarter of its draws, at most.

    With a fixed df, a draw's radius would vary far more than the target's does.
    """
    return max(DEFAULT_DF, 2 * (size // 4))


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def standard_draws(
    key: Array, count: int, size: int, df: float, dtype: DTypeLike
) -> Array:
    """Independent standard normal or Student-t draws, of shape (count, size)."""
    if df == math.inf:
        return jax.random.normal(key, (count, size), dtype)
    if df % 2 or df > _MAX_PRODUCT_DF:
        normal_key, gamma_key = jax.random.split(key)
        gamma = jax.random.gamma(gamma_key, df / 2, (count, 1), dtype)
        return jax.random.normal(normal_key, (count, size), dtype) * jnp.sqrt(
            df / 2 / gamma
        )
    # For even df, Gamma(df / 2) is -log of a product of uniforms. That spares the
    # rejection loop of `jax.random.gamma`, and a second call of the generator.
    above_minus_one = float(jnp.finfo(dtype).epsneg) - 1
    # Flat, because XLA unrolls short axes, which makes the compilation slow.
    total = count * (size + int(df) // 2)
    uniforms = jax.random.uniform(key, (total,), dtype, above_minus_one, 1)
    normals = math.sqrt(2) * jax.lax.erf_inv(uniforms[: count * size])
    product = jnp.prod((1 + uniforms[count * size :].reshape(-1, count)) / 2, axis=0)
    scales = jax.lax.rsqrt(-2 / df * jnp.log(product))
    return normals.reshape(count, size) * scales[:, None]


def from_factor(loc: Array, factor: Array, layout: Layout, df: float) -> Elliptical:
    """One component, given the lower Cholesky factor of its scale matrix."""
    log_weights, inverse = jnp.zeros(1, loc.dtype), _inverse(factor)
    return Elliptical(log_weights, loc[None], factor[None], inverse[None], layout, df)


@safely
def _inverse(factor: Array) -> Array:
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


def check_df(df: Any) -> float:
    """Return `df` as a positive Python float."""
    if isinstance(df, jax.core.Tracer):
        raise TypeError("df must be a Python number known at trace time, not a tracer.")
    if not df > 0:
        raise ValueError(f"df must be positive, but it is {df}.")
    return float(df)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Diagonal:
    """Uncorrelated coordinates, at a cost that is linear in the dimension."""

    loc: Array
    scale: Array
    layout: Layout
    df: float = dataclasses.field(metadata={"static": True})

    @property
    def num_components(self) -> int:
        return 1

    @property
    def size(self) -> int:
        return self.loc.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.loc.dtype

    def sample(self, key: Array, count: int) -> PyTree:
        return self.place(standard_draws(key, count, self.size, self.df, self.dtype))

    def place(self, noise: Array) -> PyTree:
        return self.layout.unflatten(self.loc[None] + self.scale[None] * noise)

    def log_prob(self, particle: PyTree) -> Array:
        squares = jnp.sum(
            ((self.layout.flatten(particle) - self.loc) / self.scale) ** 2
        )
        log_det = jnp.log(self.scale).sum()
        return standard_log_prob(squares, len(self.loc), self.df, jnp) - log_det


def law_behind(method: Any) -> Elliptical | Diagonal | None:
    """The law of a ready proposal's `sample` or `log_prob`; None for any other.

    Ask the method that is to be used, since a user may pair it with one of their own.
    """
    is_ready = isinstance(method, Partial) and method.func in (
        *(Elliptical.sample, Elliptical.log_prob),
        *(Diagonal.sample, Diagonal.log_prob),
    )
    return method.args[0] if is_ready else None


def is_one_ready_law(proposal: Proposal) -> bool:
    """Whether its `sample` and its `log_prob` agree by construction."""
    drawn, weighed = map(law_behind, (proposal.sample, proposal.log_prob))
    if drawn is None or len({*map(jax.tree.structure, (drawn, weighed))}) > 1:
        return False
    return jax.tree.all(jax.tree.map(np.array_equal, *trees.to_host((drawn, weighed))))


def student_t(
    loc: PyTree,
    scale: PyTree = None,
    df: float = DEFAULT_DF,
    *,
    covariance: Any = None,
) -> Proposal:
    """A multivariate Student-t, whose particles are shaped like `loc`.

    Args:
        loc: The centre, any pytree of real arrays.
        scale: The coordinates' scales: a number, or a pytree like `loc`. Default 1.
        df: Degrees of freedom. Even numbers up to 30 are the fastest to draw.
        covariance: In place of `scale`, the (d, d) scale matrix, with coordinates
            in the order of `jax.tree.leaves(loc)`. The draws' covariance is this
            times df / (df - 2).

    Returns:
        A `Proposal` with a normalised density.

    Examples:
        >>> proposal = uis.proposals.student_t({"mu": 0.0, "z": jnp.zeros(3)}, 2.0)
        >>> proposal.sample(jax.random.key(0), 5)["z"].shape
        (5, 3)
    """
    df = check_df(df)
    vector, layout = flatten_position(loc)
    if covariance is None:
        scales = _flat_scales(1 if scale is None else scale, layout)
        law = Diagonal(vector, scales.astype(vector.dtype), layout, df)
        return Proposal(Partial(Diagonal.sample, law), Partial(Diagonal.log_prob, law))
    if scale is not None:
        raise TypeError("Give either scale or covariance, and not both.")
    return from_factor(vector, _cholesky(covariance, vector), layout, df).proposal()


def normal(loc: PyTree, scale: PyTree = None, *, covariance: Any = None) -> Proposal:
    """A multivariate normal, with the arguments of `student_t`.

    Its light tails can give the weights an infinite variance. When in doubt, use
    `student_t`.

    Args:
        loc: The centre, any pytree of real arrays.
        scale: The coordinates' scales: a number, or a pytree like `loc`. Default 1.
        covariance: In place of `scale`, the (d, d) covariance matrix.

    Returns:
        A `Proposal` whose particles are shaped like `loc`.

    Examples:
        >>> proposal = uis.proposals.normal(jnp.zeros(2), covariance=jnp.eye(2))
        >>> round(float(proposal.log_prob(jnp.zeros(2))), 3)  # -log 2π
        -1.838
    """
    return student_t(loc, scale, math.inf, covariance=covariance)


def _flat_scales(scale: PyTree, layout: Layout) -> Array:
    scale = as_arrays(scale)
    if isinstance(scale, jax.Array):
        scale = jax.tree.unflatten(layout.structure, [scale] * len(layout.shapes))
    try:
        leaves = layout.structure.flatten_up_to(scale)
        flat = jnp.concatenate(
            [*map(jnp.ravel, map(jnp.broadcast_to, leaves, layout.shapes))]
        )
    except ValueError:
        raise ValueError(
            f"scale must be a number or be shaped like loc, {layout.shapes}, but it is "
            f"{jax.tree.map(jnp.shape, scale)}. Pass a matrix as covariance=..."
        ) from None
    if not isinstance(flat, jax.core.Tracer) and not (flat > 0).all():
        raise ValueError(f"scale must be positive, but it is {scale}.")
    return flat


def _cholesky(covariance: Any, vector: Array) -> Array:
    given = read_array("covariance", covariance)
    matrix = jnp.atleast_2d(as_arrays(given).astype(vector.dtype))
    if matrix.shape != 2 * vector.shape:
        raise ValueError(
            f"covariance must have shape {2 * vector.shape}, to match loc, but it has "
            f"shape {matrix.shape}. Pass standard deviations as scale=..."
        )
    if not trees.is_traced(given):  # on the host, so that this also raises under `jit`
        square = np.atleast_2d(given).astype(vector.dtype)
        try:
            linalg.cholesky((square + square.T) / 2, lower=True)
        except ValueError:
            raise ValueError(
                "covariance is not positive definite, so the law has no density. Leave "
                "out any coordinate that follows from the others. If rounding is the "
                "cause, use float64 (jax_enable_x64)."
            ) from None
    return safely(jnp.linalg.cholesky)(matrix)
