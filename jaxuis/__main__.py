"""`python -m jaxuis`: many posteriors at once; then a bias, and its removal."""

import argparse

import jax

from jaxuis._demo import schools, wards


def _main() -> None:
    parser = argparse.ArgumentParser("python -m jaxuis", description=__doc__)
    parser.add_argument("--replicates", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.replicates < 2:
        parser.error("--replicates must be at least 2")
    print(f"Device: {jax.devices()[0].device_kind}\n")
    wards.show(jax.random.key(options.seed), options.seed % 2**32)
    print("\n")
    schools.show(jax.random.key(options.seed, impl="philox4x32"), options.replicates)


if __name__ == "__main__":
    _main()
