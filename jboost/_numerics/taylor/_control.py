"""Series through loops, branches and solvers.

The JVP would serve for most of these, but it doubles their size at each order.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jboost._numerics import series
from jboost._numerics.programs import equations
from jboost._numerics.taylor._values import (
    Evaluate,
    Varying,
    bind_again,
    no_derivative,
    terms_of,
    traced_call,
    value_of,
)


def _packed(values: Sequence[Any], varying: Sequence[bool], terms: int) -> list[Any]:
    """As pytrees of a fixed structure, which can cross the border of a loop or a branch."""
    pairs = zip(values, varying, strict=True)
    return [series.filled(terms_of(x, terms)) if varies else x for x, varies in pairs]


def _unpacked(values: Sequence[Any]) -> list[Any]:
    return [Varying(x) if isinstance(x, list) else x for x in values]


def _varying(values: Sequence[Any]) -> list[bool]:
    return [isinstance(x, Varying) for x in values]


def _varying_outputs(evaluate: Evaluate, program: Any, inputs: Sequence[Any]) -> list[bool]:
    """Which outputs vary, from a trial with two terms. `inputs` holds whether each input does."""
    found: list[bool] = []

    def trial(*values: Array) -> None:
        given = [Varying([x, x]) if varies else x for x, varies in zip(values, inputs, strict=True)]
        found.extend(_varying(evaluate(program, given, 2)))

    jax.make_jaxpr(trial)(*program.in_avals)
    return found


def _varying_carry(
    evaluate: Evaluate, body: Any, before: list[bool], carry: list[bool], after: list[bool]
) -> list[bool]:
    """Which outputs of a loop's body ever vary. A solver insists that its step size does not."""
    while True:
        found = _varying_outputs(evaluate, body, before + carry + after)
        grown = [old or new for old, new in zip(carry, found, strict=False)]
        if grown == carry:
            return carry + found[len(carry) :]
        carry = grown


def _scan(evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    params = equation.params
    fixed, carried = params["num_consts"], params["num_carry"]
    constants, first, xs = inputs[:fixed], inputs[fixed:][:carried], inputs[fixed:][carried:]
    varying = _varying_carry(evaluate, params["jaxpr"], *map(_varying, (constants, first, xs)))

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = evaluate(params["jaxpr"], [*constants, *_unpacked(carry + row)], terms)
        results = _packed(results, varying, terms)
        return results[:carried], results[carried:]

    start = _packed(first, varying[:carried], terms)
    rows = [x.terms if isinstance(x, Varying) else x for x in xs]
    last, ys = lax.scan(step, start, rows, params["length"], params["reverse"])
    return _unpacked(last + ys)


def _while(evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    """The series of the steps that the value takes. It does not ask for more of its own."""
    params = equation.params
    tested, fixed = params["cond_nconsts"], params["body_nconsts"]
    limits, constants, first = inputs[:tested], inputs[tested:][:fixed], inputs[tested:][fixed:]
    varying = _varying_carry(
        evaluate, params["body_jaxpr"], _varying(constants), _varying(first), []
    )
    if not any(varying):
        raise no_derivative("a loop depends on its input only through comparisons")

    def unfinished(carry: list[Any]) -> Array:
        values = map(value_of, limits + _unpacked(carry))
        return core.jaxpr_as_fun(params["cond_jaxpr"])(*values)[0]

    def step(carry: list[Any]) -> list[Any]:
        results = evaluate(params["body_jaxpr"], constants + _unpacked(carry), terms)
        results, going = _packed(results, varying, terms), unfinished(carry)
        if not going.ndim:
            return results
        # Under `vmap` each item of the batch, on the leading axes, stops in its own time.
        return jax.tree.map(
            lambda new, old: lax.select(
                lax.broadcast_in_dim(going, jnp.shape(new), tuple(range(going.ndim))), new, old
            ),
            results,
            carry,
        )

    start = _packed(first, varying, terms)
    return _unpacked(lax.while_loop(lambda carry: unfinished(carry).any(), step, start))


def _cond(evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    (index, *operands), branches = inputs, equation.params["branches"]
    each = [_varying_outputs(evaluate, branch, _varying(operands)) for branch in branches]
    varying = list(map(any, zip(*each, strict=True)))

    def run(branch: Any) -> list[Any]:
        return _packed(evaluate(branch, operands, terms), varying, terms)

    return _unpacked(lax.switch(index, [functools.partial(run, branch) for branch in branches]))


def _linear_solve(
    evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int
) -> list[Any]:
    """A x = b order by order, A_0 x_k = b_k − Σ_(j<k) A_(k−j) x_j, with the one factorisation."""
    lengths, product = equation.params["const_lengths"], equation.params["jaxprs"].matvec
    operator, b = inputs[: lengths.matvec], inputs[sum(lengths) :]
    fixed = list(map(value_of, inputs[: sum(lengths)]))
    values = bind_again(equation, *fixed, *map(value_of, b))
    x = [[value] for value in values[: len(b)]]
    for k in range(1, terms):
        shorter = [Varying(a.terms[: k + 1]) if isinstance(a, Varying) else a for a in operator]
        known = evaluate(product, [*shorter, *(Varying([*part, None]) for part in x)], k + 1)
        right = [
            series.filled(terms_of(given, terms))[k] - series.filled(terms_of(so_far, k + 1))[k]
            for given, so_far in zip(b, known, strict=True)
        ]
        for part, term in zip(x, bind_again(equation, *fixed, *right), strict=False):
            part.append(term)
    return [*map(Varying, x), *values[len(b) :]]


def _custom_vjp(
    evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int
) -> list[Any]:
    """The series of its body. A `while` in there has no gradient, so the series needs its own.

    With J(t) the Jacobian along the series, ∂y_k/∂x_j = J_(k−j). So the cotangents of x, reversed,
    are the series of the function's own VJP when it is given the cotangents of y, reversed.
    """
    body = equation.params["call_jaxpr"]
    if all(step.primitive.name != "while" for step in equations(body.jaxpr)):
        return evaluate(body, inputs, terms)
    varying = _varying(inputs)

    def forward(*packed: Any) -> list[Any]:
        found = evaluate(body, _unpacked(packed), terms)
        return _packed(found, _varying(found), terms)

    def remember(*primals: Any) -> tuple[list[Any], Any]:
        packed = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
        moved = [any(leaf.perturbed for leaf in jax.tree.leaves(x)) for x in primals]
        return forward(*packed), (packed, dict.fromkeys(np.flatnonzero(moved).tolist()))

    def backward(residuals: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        packed, moved = residuals
        seeds = {i: _reversed(c, terms) for i, c in enumerate(cotangents) if not _is_zero(c)}

        def pulled_back(*both: Array) -> dict[int, Array]:
            def seeded(chosen: dict[int, Array]) -> list[Array]:
                results = bind_again(
                    equation, *(chosen.get(i, both[i]) for i in range(len(packed)))
                )
                return [results[i] for i in seeds]

            return jax.vjp(seeded, {i: both[i] for i in moved})[1]([*both[len(packed) :]])[0]

        found = traced_call(evaluate, pulled_back, [*_unpacked(packed), *seeds.values()], terms)
        orders = {i: series.filled(terms_of(x, terms))[::-1] for i, x in found.items()}
        return tuple(
            None if i not in orders else orders[i] if varies else orders[i][0]
            for i, varies in enumerate(varying)
        )

    differentiable = jax.custom_vjp(forward)
    differentiable.defvjp(remember, backward, symbolic_zeros=True)
    return _unpacked(differentiable(*_packed(inputs, varying, terms)))


def _is_zero(cotangent: Any) -> bool:
    return all(isinstance(term, SymbolicZero) for term in jax.tree.leaves(cotangent))


def _reversed(cotangent: Any, terms: int) -> Varying:
    orders = [
        jnp.zeros(term.shape, term.dtype) if _is_zero(term) else term
        for term in jax.tree.leaves(cotangent)
    ]
    return Varying(series.filled(series.padded(orders, terms))[::-1])


# Each with a parameter that its rule needs. Where a version of JAX lacks it, the JVP serves.
RULES = {
    "scan": (_scan, "num_carry"),
    "while": (_while, "body_nconsts"),
    "cond": (_cond, "branches"),
    "custom_linear_solve": (_linear_solve, "const_lengths"),
    "custom_vjp_call": (_custom_vjp, "call_jaxpr"),
}
