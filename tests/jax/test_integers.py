"""An index out of range, or an integer that wraps, is found if it changes a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

import jaxuis as uis
from jaxuis._jax.closures import hoist
from jaxuis._jax.integers import IntegerCheck, around
from tests.support import KEY, TOLERANCE, assert_agrees, slow_but, standard

START, CODES = np.zeros(3, np.float32), np.array([0, 2, 3, -1], np.int32)


def faults(function, items=CODES):
    traced = hoist(function, START, items[0])
    found = IntegerCheck(traced, around(START), items[0], len(items))(items)
    return [kind.is_faulty.tolist() for kind in found]


def in_a_scan(x, i):
    return jax.lax.scan(lambda s, j: (s + x[j], x[j]), 0.0, jnp.array([0, i]))[0]


def in_a_while(x, i):
    return jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x[i]), (0, x[0])
    )[1]


in_a_rule = jax.custom_jvp(lambda x, i: x[i])
in_a_rule.defjvps(lambda dot, _, x, i: dot[i], None)
LOOKUPS = {
    "plain": lambda x, i: x[i],
    "take": lambda x, i: jnp.take(x, i),
    "take_along_axis": lambda x, i: jnp.take_along_axis(x, i[None], 0)[0],
    "a row of a matrix": lambda x, i: jnp.outer(x, x)[i].sum(),
    "beside the position": lambda x, i: jnp.eye(3)[i, jnp.argmax(x)[None]][0],
    "times a zero start": lambda x, i: x[0] * jnp.ones(3)[i],
    "of integers": lambda x, i: x[jnp.arange(3)[i]],
    "of flags": lambda x, i: jnp.where(jnp.ones(3, bool)[i], x[0], x[1]),
    "by its sign": lambda x, i: jnp.where(jnp.ones(3)[i] > 0, x[0], x[1]),
    "from a float": lambda x, i: x[(1.0 * i).astype(int)],
    "under vmap": lambda x, i: jax.vmap(lambda j: x[j])(jnp.array([i, 0])).sum(),
    "in a jit": jax.jit(lambda x, i: x[i]),
    "in a checkpoint": jax.checkpoint(lambda x, i: x[i]),
    "in a rule": in_a_rule,
    "in a branch": lambda x, i: jax.lax.cond(x[0] > 0, lambda: x[i], lambda: x[0]),
    "in a scan": in_a_scan,
    "in a while": in_a_while,
}
HARMLESS = {
    "under a where": lambda x, i: jnp.where((i >= 0) & (i < 3), x[i], 0),
    "times zero": lambda x, i: ((i >= 0) & (i < 3)) * jnp.log(jnp.exp(x)[i]),
    "in the other branch": lambda x, i: jax.lax.cond(
        i == 2, lambda: x[i], lambda: x[0]
    ),
    "clipped": lambda x, i: x[jnp.clip(i, 0, 2)] + jnp.take(x, i, mode="clip"),
    "clipped by at": lambda x, i: x.at[i[None]].get(mode="clip")[0],
    "modulo": lambda x, i: x[i % 3] + jnp.roll(x, i)[0],
    "filled": lambda x, i: jnp.take(x, i, fill_value=0.0),
    "from the end": lambda x, i: x[-1] + x[np.array([0, -1])] @ x[jnp.arange(2) - 1],
    "interpolated": lambda x, i: jnp.interp(1.0 * i, jnp.arange(3.0), x),
    "random": lambda x, i: x[jax.random.randint(jax.random.key(i), (), 0, 3)],
    "unused": lambda x, i: (x[i], x[0])[1],
}


@pytest.mark.parametrize("name", slow_but(LOOKUPS, "plain", "in a scan"))
def test_a_code_beyond_either_end_is_found(name):
    assert faults(LOOKUPS[name]) == [[False, False, True, True], [False] * 4]


@pytest.mark.parametrize("name", slow_but(HARMLESS, "under a where"))
def test_one_with_no_effect_is_no_fault(name):
    assert faults(HARMLESS[name]) == [[False] * 4] * 2


@given(
    st.lists(
        st.integers(-(2**31), 2**31 - 1) | st.integers(-9, 9), min_size=4, max_size=4
    )
)
def test_arithmetic_is_flagged_just_where_it_wraps(numbers):
    items = np.array(numbers, np.int32).reshape(2, 2)
    for operation in (lambda a: a[0] * a[1], lambda a: a[0] - a[1], lambda a: a.sum()):
        wraps = [not -(2**31) <= operation(x) < 2**31 for x in items.astype(np.int64)]
        assert faults(lambda x, a, f=operation: x[0] + f(a), items)[1] == wraps


LEVELS = {
    "g": list("ababab"),
    "level": np.array([0, 1, 2, 1, 3, 0]),
    "y": np.arange(6.0),
}


def by_level(x, row, *params):
    return norm.logpdf(row["y"], (params or [x])[0][row["level"]] + x[0])


def prior(x, *_):
    return standard(x)


CALLS = {
    "estimate_each": lambda data: uis.estimate_each(
        KEY, prior, by_level, data, START, groups="g"
    ),
    "evidence_each": lambda data: uis.evidence_each(KEY, prior, by_level, data, START),
    "leave_one_out": lambda data: uis.leave_one_out(KEY, prior, by_level, data, START),
    "maximum_likelihood": lambda data: uis.maximum_likelihood(
        KEY, prior, by_level, data, START, START, groups="g"
    ),
    "estimate": lambda data: uis.estimate(
        KEY,
        lambda x: prior(x) + norm.logpdf(data["y"], x[data["level"]]).sum(),
        uis.proposals.normal(START),
    ),
}


@pytest.mark.parametrize("name", slow_but(CALLS, "estimate_each"))
def test_every_call_names_the_row(name):
    for code in (3, -1):
        data = {
            **LEVELS,
            "level": np.where(LEVELS["level"] == 3, code, LEVELS["level"]),
        }
        with pytest.raises(IndexError, match=r"row 4\b") as caught:
            CALLS[name](data)
        assert f"index {code}, which is out of range on an axis of length 3" in str(
            caught.value
        )


TRAVEL = {"people": np.array([14_000_000, 1000]), "days": np.array([365, 365])}


def person_days(x, row, *_):
    return norm.logpdf(row["people"] * row["days"] / 2.56e9, x)


@pytest.mark.slow
def test_a_product_that_wraps_spoils_its_own_problem_or_the_total():
    found = uis.estimate_each(KEY, prior, person_days, TRAVEL, 0.0)
    assert list(found.reasons) == ["rounding", ""] and "wraps" in found.warnings[0]
    with pytest.raises(ValueError, match=r"1 of 2 \(0\).*wraps"):
        uis.leave_one_out(KEY, prior, person_days, TRAVEL, 0.0)
    with pytest.raises(ValueError, match="wraps"):
        uis.maximum_likelihood(KEY, prior, person_days, TRAVEL, 0.0, 0.0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_cure_for_a_product_that_wraps_gives_the_right_value():
    truth = 14_000_000 * 365 / 2.56e9 / 2
    with jax.enable_x64():
        found = uis.estimate_each(KEY, prior, person_days, TRAVEL, 0.0)[0]
    assert found.is_reliable
    assert abs(found.mean - truth) < TOLERANCE * found.standard_error

    def summary(row):
        proposal = uis.proposals.student_t(0.5)
        return uis.estimate(KEY, lambda x: prior(x) + person_days(x, row), proposal)

    row = {name: jnp.asarray(column[0]) for name, column in TRAVEL.items()}
    assert "wraps" in summary(row).warnings[0]
    assert_agrees(summary({**row, "people": 1.0 * row["people"]}), truth)
