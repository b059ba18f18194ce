"""Many problems on two CPU devices, and under a mesh that the caller has set."""

import jax
import numpy as np

import jaxuis as uis


def report(devices, place=None):
    shifts = jax.device_put(np.full(2, 0.25), place or jax.local_devices()[0])
    found = uis.estimate_each(
        jax.random.key(0),
        lambda x: -(x**2) / 2,
        lambda x, y: -((y + shifts.sum() - x) ** 2) / 2,
        np.r_[np.arange(8.0), np.nan],
        0.0,
        quantiles=0.5,
        num_draws=2,
        devices=devices,
    )
    np.testing.assert_allclose(found.quantiles[:, 0], found.mean, atol=0.03)
    assert list(found.reasons) == [""] * 8 + ["missing data"]
    return found.mean[:8].tolist()


def report_fit(devices):
    fit = uis.maximum_likelihood(
        jax.random.key(0),
        lambda x, mean: -((x - mean) ** 2) / 2,
        lambda x, y, _: -((y - x) ** 2) / 2,
        *(np.arange(8.0), 0.0, 0.0),
        devices=devices,
    )
    assert not fit.warnings and abs(fit.params - 3.5) < 0.01
    return [fit.params, fit.standard_error, *fit.posteriors.mean]


def report_hierarchy(devices):
    found = uis.hierarchical(
        jax.random.key(0),
        lambda mean: -(mean**2) / 2,
        lambda x, mean: -((x - mean) ** 2) / 2,
        lambda x, y, _: -((y - x) ** 2) / 2,
        *(np.arange(8.0), 0.0, 0.0),
        devices=devices,
    )
    assert not found.warnings and abs(found.mean - 2.8) < 4.5 * found.standard_error
    return [found.mean, found.evidence.mean, *found.posteriors.mean]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    expected = report(None)
    np.testing.assert_allclose(expected, (np.arange(8) + 0.5) / 2, atol=0.002)
    np.testing.assert_allclose(report(jax.devices()), expected, atol=1e-6)
    np.testing.assert_allclose(report_fit(jax.devices()), report_fit(None), atol=1e-3)
    np.testing.assert_allclose(*map(report_hierarchy, (jax.devices(), None)), atol=0.01)
    mesh = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Auto,))
    split = jax.NamedSharding(mesh, jax.P("rows"))
    np.testing.assert_allclose(report(None, split), expected, atol=1e-6)
    with jax.set_mesh(jax.make_mesh((2,), ("rows",))):
        np.testing.assert_allclose(report(jax.devices()[1:]), expected, atol=1e-6)
    print("agreed")
