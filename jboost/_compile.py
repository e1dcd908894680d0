"""`jax.jit` for jobs whose compilation would take far longer than their run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.core import Tracer

# Together these compile about five times faster on a CPU, and a small job runs about half as fast.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def tracing(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def jit_by_size(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """The jitted function, with a keyword `small` that asks for a quick compilation."""
    optimised = jax.jit(function, **options)

    @functools.cache
    def quick() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_accepted_options(), **options)

    def call(*arguments: Any, small: bool) -> Any:
        # JAX takes compiler options only for the outermost computation.
        if small and not tracing((arguments, _probe())):
            return quick()(*arguments)
        return optimised(*arguments)

    return call


@jax.jit
def _probe() -> int:
    """A tracer inside a caller's `jit`, even one whose arguments never reach jboost."""
    return 0


@functools.cache
def _accepted_options() -> dict[str, Any]:
    """Options come and go with XLA's versions, and an unknown one is an error."""

    def accepted(name: str) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile({name: _QUICK[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {
        name: _QUICK[name] for name in _QUICK if jax.default_backend() == "cpu" and accepted(name)
    }
