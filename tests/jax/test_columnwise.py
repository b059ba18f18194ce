"""`map_columns` is `vmap` on the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxuis._jax.closures import hoist
from jaxuis._jax.columnwise import map_columns


@pytest.mark.parametrize("formula", ["i,i->", "ij,kj->ik", "jbi,kbj->bik", "ki,ij->jk"])
@pytest.mark.parametrize("moves", [(True, False), (False, True), (True, True)])
def test_a_short_product_is_unrolled_to_the_same_value(formula, moves):
    rng, sizes = np.random.default_rng(0), {"b": 5, "i": 2, "j": 3, "k": 4}
    names = formula.split("->")[0].split(",")
    arrays = [jnp.asarray(rng.normal(size=[sizes[x] for x in own])) for own in names]

    def product(x):
        pairs = enumerate(zip(arrays, moves, strict=True))
        factors = (a * x[i] if has_x else a for i, (a, has_x) in pairs)
        return jnp.einsum(formula, *factors)

    points = jnp.asarray(rng.normal(size=(2, 7)))
    traced = hoist(product, points[:, 0])
    assert "dot_general" not in str(jax.make_jaxpr(map_columns)(traced, points))
    expected = jax.jit(jax.vmap(product, -1, -1))(points)
    np.testing.assert_allclose(
        jax.jit(map_columns)(traced, points), expected, atol=1e-5
    )
