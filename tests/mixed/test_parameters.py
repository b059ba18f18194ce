"""Names, fixed values and weights are checked before anything is compiled."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._mixed.parameters import Parameters
from tests.support import KEY

START = {"beta": np.array([1.0, 2, 3]), "log_sd": 1e9 + 1}
NAMES = ["beta[a]", "beta[b]", "beta[c]", "log_sd"]


@given(st.sets(st.sampled_from(NAMES), max_size=3))
def test_fixed_coordinates_keep_all_their_digits_and_the_others_move(fixed):
    parameters = Parameters(START, fixed, {"beta": ["a", "b", "c"]})
    is_free = ~np.isin(NAMES, [*fixed])
    values, jacobian = parameters.on_host(parameters.start + 0.5)
    assert parameters.free_names == [x for x in NAMES if x not in fixed]
    np.testing.assert_array_equal(values, [1, 2, 3, 1e9 + 1] + is_free / 2)
    np.testing.assert_array_equal(jacobian, np.eye(4)[:, is_free])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"logsd": 0}}, r"named 'logsd'. The nearest names are \['log_sd'"),
        ({"fixed": {"beta": [1, 2]}}, "3 coordinates"),
        ({"fixed": {"log_sd": np.nan}}, "must be finite"),
        ({"fixed": ["beta", "log_sd"]}, "marginal_likelihood"),
        ({"names": {"b": ["a", "b", "c"]}}, "No parameter is named 'b'"),
        ({"names": {"beta": ["a", "a", "b"]}}, "3 different names"),
        ({"names": ["a", "b", "c", "d"]}, "must say which"),
        ({"weights": [1, 1, -1]}, r"negative.*\(b\)"),
        ({"weights": [1, 2, 1]}, r"not the same.*\(a\)"),
        ({"weights": [0, 0, 0]}, "zero in these groups"),
        ({"weights": [1, 1]}, "each of the 3 rows"),
        ({"weights": "w"}, "no column 'w'"),
        ({"quantiles": [95]}, r"write 0\.95"),
    ],
)
def test_a_mistake_raises_before_the_model_is_read(options, message):
    data = {"y": [1.0, 2, 3], "g": ["a", "a", "b"]}
    with pytest.raises((ValueError, TypeError), match=message):
        uis.maximum_likelihood(KEY, None, None, data, 0.0, START, groups="g", **options)
