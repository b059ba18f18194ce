"""Two walks through traced code, which stop at each of its `suspects`.

`Screen` computes only what follows from the data, and finds the suspects that go wrong.
`Trial` computes everything, with another number in place of a wrong one. If that
changes nothing, the wrong number was never used, as under a `where`.
"""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxuis._jax.replay import bind, replay
from jaxuis._jax.sharding import on_this_mesh
from jaxuis._jax.suspects import Origin, Suspect, Value, as_index, origin_of, suspect

# Their integers are meant to wrap, or come from outside JAX.
_OPAQUE = {"bitcast_convert_type", "random_bits", "random_unwrap", "threefry2x32"}
_OPAQUE |= {"pure_callback", "io_callback", "ffi_call"}
_CALLS = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "jaxuis_sealed"}
_CALLS |= {"closed_call", "checkpoint", "remat2"}


class _Walk(abc.ABC):
    def run(self, code: Any, inputs: Sequence[Any]) -> list[Value]:
        """The outputs of a jaxpr, open or closed."""
        jaxpr = getattr(code, "jaxpr", code)
        if len(inputs) < len(jaxpr.constvars) + len(jaxpr.invars):
            inputs = [*code.consts, *inputs]
        return [*map(_as_value, replay(jaxpr, (), inputs, self._operation))]

    def _operation(self, eqn: JaxprEqn, raw: list[Any]) -> list[Value]:
        name, inputs = eqn.primitive.name, [*map(_as_value, raw)]
        eqn = on_this_mesh(eqn)
        if name == "pvary":  # a mark for `shard_map`, outside of which this runs
            return inputs
        if name in _CALLS:
            codes = (x for x in eqn.params.values() if any(jaxprs_in_params({"": x})))
            return self.run(next(codes), inputs)
        origin = origin_of(inputs)
        if name in _OPAQUE or eqn.effects:
            origin |= Origin.UNKNOWN
        outputs = [Value(x, origin, name) for x in self._compute(eqn, inputs, origin)]
        if len(outputs) != 1:
            return outputs
        output = outputs[0]._replace(as_index=as_index(eqn, inputs))
        found = suspect(eqn, inputs, output)
        return [self._at_suspect(found, output) if found else output]

    @abc.abstractmethod
    def _compute(self, eqn: JaxprEqn, inputs: list[Value], origin: Origin) -> list[Any]:
        """The operation's arrays. A loop or a branch is walked through as well."""

    @abc.abstractmethod
    def _at_suspect(self, found: Suspect, output: Value) -> Value:
        """The output to go on with."""


class Screen(_Walk):
    """Takes every branch, and a loop's body once.

    Attributes:
        reports: Those of the overflows, and then those of the look-ups.
    """

    def __init__(self) -> None:
        self.reports: tuple[list[Array], list[Array]] = [], []

    def first_reports(self) -> dict[bool, Array]:
        """For each kind of suspect that was met, the first that went wrong."""
        kinds = zip((False, True), self.reports, strict=True)
        return {kind: _first(jnp.stack(own)) for kind, own in kinds if own}

    def _compute(self, eqn: JaxprEqn, inputs: list[Value], origin: Origin) -> list[Any]:
        unknown = Value(None, Origin.UNKNOWN)
        if eqn.primitive.name == "cond":
            for branch in eqn.params["branches"]:
                self.run(branch, inputs[1:])
        elif eqn.primitive.name == "while":
            _, consts, carry = _parts_of_while(eqn, inputs)
            self.run(eqn.params["body_jaxpr"], consts + [unknown] * len(carry))
        elif eqn.primitive.name == "scan" and eqn.params["length"]:
            consts, carry, scanned = _parts_of_scan(eqn, inputs)

            def step(items: list[Any]) -> dict[bool, Array]:
                inner, given = Screen(), consts + [unknown] * len(carry)
                inner.run(eqn.params["jaxpr"], given + _like(scanned, items))
                return inner.first_reports()

            each = jax.vmap(step, axis_size=eqn.params["length"])(_arrays(scanned))
            for kind, reports in each.items():
                self.reports[kind].append(_first(reports))
        if Origin.UNKNOWN in origin:
            return [None] * len(eqn.outvars)
        return bind(eqn, _arrays(inputs))

    def _at_suspect(self, found: Suspect, output: Value) -> Value:
        self.reports[found.is_lookup].append(found.report)
        return output


class Trial(_Walk):
    """Puts `stand_in` for the wrong numbers of one kind, unless it is NaN."""

    def __init__(self, is_lookup: bool, stand_in: Array) -> None:
        self._is_lookup, self._stand_in = is_lookup, stand_in

    def _compute(self, eqn: JaxprEqn, inputs: list[Value], origin: Origin) -> list[Any]:
        def run(code: Any, given: list[Value], carry: Any = (), rest: Any = ()) -> Any:
            carry = [Value(x, Origin.UNKNOWN) for x in carry]
            return _arrays(self.run(code, [*given, *carry, *rest]))

        params = eqn.params
        if eqn.primitive.name == "cond":
            branches = [lambda x=x: run(x, inputs[1:]) for x in params["branches"]]
            return jax.lax.switch(inputs[0].array, branches)
        if eqn.primitive.name == "while":
            for_test, consts, carry = _parts_of_while(eqn, inputs)
            return jax.lax.while_loop(
                lambda state: run(params["cond_jaxpr"], for_test, state)[0],
                lambda state: run(params["body_jaxpr"], consts, state),
                _arrays(carry),
            )
        if eqn.primitive.name == "scan":
            consts, carry, scanned = _parts_of_scan(eqn, inputs)

            def step(state: list[Any], items: list[Any]) -> tuple[Any, Any]:
                outputs = run(params["jaxpr"], consts, state, _like(scanned, items))
                return outputs[: len(carry)], outputs[len(carry) :]

            how = params["length"], params["reverse"]
            last, stacked = jax.lax.scan(step, _arrays(carry), _arrays(scanned), *how)
            return [*last, *stacked]
        return bind(eqn, _arrays(inputs))

    def _at_suspect(self, found: Suspect, output: Value) -> Value:
        is_key = jax.dtypes.issubdtype(output.array.dtype, jax.dtypes.extended)
        if found.is_lookup != self._is_lookup or is_key:
            return output
        is_replaced = found.is_wrong() & ~jnp.isnan(self._stand_in)
        other = self._stand_in.astype(output.array.dtype)
        return Value(jnp.where(is_replaced, other, output.array), output.origin)


def _as_value(item: Any) -> Value:
    if isinstance(item, Value):
        return item
    return Value(item, Origin.CAPTURED if np.ndim(item) else Origin(0))


def _arrays(values: Sequence[Value]) -> list[Any]:
    return [None if x.array is None else jnp.asarray(x.array) for x in values]


def _like(values: list[Value], arrays: list[Any]) -> list[Value]:
    return [Value(x, old.origin) for x, old in zip(arrays, values, strict=True)]


def _first(reports: Array) -> Array:
    return reports[jnp.argmax(reports[:, 0] > 0)]


def _parts_of_while(eqn: JaxprEqn, inputs: list[Value]) -> tuple[list[Value], ...]:
    """The constants of its test, those of its body, and its carry."""
    start, end = eqn.params["cond_nconsts"], len(inputs) - len(eqn.outvars)
    return inputs[:start], inputs[start:end], inputs[end:]


def _parts_of_scan(eqn: JaxprEqn, inputs: list[Value]) -> tuple[list[Value], ...]:
    """Its constants, its carry, and what it scans, which has one more axis outside."""
    body = eqn.params["jaxpr"]

    def num_alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(outer, inner, strict=True))

    end = num_alike(eqn.invars, body.in_avals)
    start = end - num_alike(eqn.outvars, body.out_avals)
    return inputs[:start], inputs[start:end], inputs[end:]
