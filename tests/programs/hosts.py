"""One of two processes on this machine: `python -m tests.programs.hosts PORT RANK`."""

import json
import sys

import jax

import jaxuis as uis
from tests.programs import many_devices


def one(key):
    return uis.coupling_uis(key, *uis.examples.exponential(4)[:2], num_particles=4)


def report(devices):
    key, options = (
        jax.random.key(0),
        {"devices": devices, "batch_size": 200},
    )
    summary = uis.summarize_replicates(one, key, 1001, **options)
    values = uis.replicate(one, key, 1001, **options).value.tolist()
    each = many_devices.report(devices) + many_devices.report_fit(devices)
    return [*values, *each, summary.mean, summary.standard_error, summary.cost]


if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    assert len(jax.devices()) == 2
    print(json.dumps(report(jax.devices())))
