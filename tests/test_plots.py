"""Each picture shows the numbers that it claims to."""

import numpy as np
import pytest

import jaxuis as uis
from jaxuis import plots
from problems.optional import lazy
from tests.support import EXPONENTIAL, run

plt = lazy("matplotlib.pyplot")

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def points(ax):
    ax.figure.canvas.draw()
    return ax.lines[0].get_xydata().tolist()


def test_meeting_times_and_bound():
    times = [1, 1, 2, 4]
    assert points(plots.meeting_times(times)) == [[1, 0.5], [2, 0.25], [3, 0.25]]
    assert points(plots.tv_bound(times)) == [[1, 1], [2, 0.5], [3, 0.25]]
    assert "met at once" in plots.meeting_times([1, 1]).texts[0].get_text()


def test_weight_tail():
    assert points(plots.weight_tail(np.log(np.arange(1, 100))))[0] == pytest.approx(
        [99 / 50, 1 / 99]
    )


def test_signed_histogram_and_inefficiency():
    samples = run(uis.signed_sample, 100, *EXPONENTIAL, num_particles=2)
    ax = plots.signed_histogram(samples, bins=[0, 0.5, 100])
    below = samples.expectation(lambda x: x < 0.5).mean()
    np.testing.assert_allclose(
        ax.patches[0].get_data().values, [2 * below, (1 - below) / 99.5], rtol=1e-4
    )
    with pytest.raises(ValueError, match="needs a scalar"):
        plots.signed_histogram(samples, lambda x: (x, x))

    summary = uis.summarize(samples.estimate())
    assert points(plots.inefficiency({"signed": [summary]})) == [
        [summary.mean_cost, summary.inefficiency]
    ]
