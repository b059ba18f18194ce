"""`integrate` and its gradient inside `shard_map`, on two devices."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxuis as uis


def log_z(shape, key):
    return uis.integrate(key, lambda x: shape * x - jnp.exp(x), 0.0).log_z


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    shapes, keys = jnp.arange(2.0, 6), jax.random.split(jax.random.key(0), 4)
    mesh, split = jax.make_mesh((2,), ("i",)), jax.sharding.PartitionSpec("i")
    both = jax.vmap(jax.value_and_grad(log_z))
    each = jax.shard_map(both, mesh=mesh, in_specs=split, out_specs=split)
    placed = jax.device_put((shapes, keys), jax.NamedSharding(mesh, split))
    values, slopes = jax.jit(each)(*placed)
    np.testing.assert_allclose(values, special.gammaln(shapes), atol=0.01)
    np.testing.assert_allclose(slopes, special.digamma(shapes), atol=0.02)

    # Each device has its own key, and the same batch of problems.
    def on_shared(keys, shapes):
        return jax.vmap(log_z, (0, None))(shapes, keys[0])

    specs = split, jax.sharding.PartitionSpec()
    each = jax.shard_map(on_shared, mesh=mesh, in_specs=specs, out_specs=split)
    values = jax.jit(each)(placed[1], shapes)
    np.testing.assert_allclose(values, np.tile(special.gammaln(shapes), 2), atol=0.01)
    print("agreed")


if __name__ == "__main__":
    main()
