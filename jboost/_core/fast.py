"""The fast forms of a plan, which `prepare` builds on the host when nothing in it is traced."""

from typing import Any

import numpy as np
from jax import Array

from jboost._physics.observer import Observer
from jboost.methods import _linear_fast as local
from jboost.methods._auto import _fast as frozen
from jboost.methods._auto._plan import SplinePlan
from jboost.methods._base import Plan
from jboost.methods._linear import LinearPlan


def shortcut(plan: Plan, grid: Array, nu: Array, observer: Observer) -> Any:
    """From tables on `grid`, in its own order, to Δa_ℓ0; or None if the plan has no such form."""
    if isinstance(plan, LinearPlan):
        return local.shortcut(plan, np.asarray(grid), np.asarray(nu), observer)
    if isinstance(plan, SplinePlan) and plan.linear:
        return frozen.shortcut(plan, np.asarray(grid), observer)
    return None
