"""Values that carry a series, and what every rule needs to handle them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jboost._numerics import series
from jboost._numerics.programs import Untraceable
from jboost._numerics.series import Series

# Runs a traced program on values, each an array or a `Varying`, to a number of terms.
Evaluate = Callable[[Any, Sequence[Any], int], list[Any]]


def no_derivative(reason: str) -> Untraceable:
    return Untraceable(
        f"JAX cannot differentiate the function ({reason}): tabulate it and pass "
        "jboost.Table(nu, values)"
    )


@dataclass(frozen=True)
class Varying:
    """A value that depends on the expansion variable. All others stay plain arrays."""

    terms: Series


def traced_call(
    evaluate: Evaluate, function: Callable[..., Any], arguments: Sequence[Any], terms: int
) -> Any:
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*map(value_of, arguments))
    return jax.tree.unflatten(jax.tree.structure(shape), evaluate(traced, arguments, terms))


def bind_again(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    bound = equation.primitive.get_bind_params(equation.params)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    results = equation.primitive.bind(*functions, *inputs, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def value_of(x: Any) -> Any:
    return x.terms[0] if isinstance(x, Varying) else x


def terms_of(x: Any, terms: int) -> Series:
    return x.terms if isinstance(x, Varying) else series.padded([jnp.asarray(x)], terms)


def inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)
