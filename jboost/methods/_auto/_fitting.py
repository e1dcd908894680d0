"""From a table to a fitted `Auto`. `fit_table` runs the stages in order."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool

from jboost._inputs.table import Table
from jboost._numerics import loops, padding
from jboost._numerics.batches import each_table
from jboost._physics.observer import Observer
from jboost._physics.projection import Panels
from jboost._support.arrays import Rows
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Ambiguous, Argument, Option, warn
from jboost.methods._auto import _method, _spaces
from jboost.methods._auto._allowances import allowances_for, flat_error
from jboost.methods._auto._fields import NO_LIMIT, Fields, fields_of
from jboost.methods._auto._fit import Fit, Profile
from jboost.methods._auto._method import Auto
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._pieces import FEWEST_PIECE_ROWS, Places, cut_into_pieces, places_for
from jboost.methods._auto._problem import LOGARITHMIC, Columns, Problem, Stated
from jboost.methods._auto._search import search

# This is added to the likelihood's best ln q, which sits low in a posterior that is skewed upwards.
_LOG_POWER_SHIFT = 1.5
# Up to this many rows, a fit takes less time than compiling it well would.
_SMALL_ROWS = 1024


class Remarks(NamedTuple):
    """What the user should be told of a fit.

    Attributes:
        understated: the table's σ was too small, and was overruled.
        ambiguous: some wiggles may be either real or errors.
        overflowed: there were more breaks than a fit can hold.
        short_piece: the breaks leave a piece with too few rows.
    """

    understated: Bool[Array, "*batch"]
    ambiguous: Bool[Array, "*batch"]
    overflowed: Bool[Array, "*batch"]
    short_piece: Bool[Array, "*batch"]


class _Accuracy(NamedTuple):
    """`r_err` and `a_err`, or zeros."""

    relative: float
    absolute: float


class _Shared(NamedTuple):
    """What all the tables of a batch have in common."""

    grid: Rows
    observer: Observer
    accuracy: _Accuracy
    stated: Stated
    declared: Places


def fit_table(columns: Columns, stated: Stated, declared: Places) -> tuple[Fit, Remarks]:
    """Fit one table. `declared` has the user's breaks, and NaN in the places for others."""
    stated_error = jnp.hypot(columns.sigma, columns.accuracy)
    cut = cut_into_pieces(columns.nu, columns.t_ant, columns.excess, stated_error, declared)
    pieces = cut.pieces

    rows = pieces.fitted_rows()
    fitted = Columns(*jnp.stack(columns)[:, rows])
    nodes = Nodes.of(fitted.nu, pieces.restarts(columns.nu), room=len(declared))
    problem = Problem.of(fitted, stated, nodes)
    findings = search(problem)
    allowances = allowances_for(problem, findings)

    best = findings.best
    space = problem.space(best.space)
    profile = Profile(
        noise=space.scale * jnp.sqrt(best.trial.noise.variance()),
        artefacts=space.scale * space.jacobian * findings.artefacts.error,
        bias=space.scale * allowances.bias,
        flat_error=jnp.zeros_like(columns.nu),
        log_power=best.trial.log_power[nodes.of_rows] + _LOG_POWER_SHIFT,
        decay=best.trial.decay,
        rough=allowances.rough,
        ambiguous=allowances.ambiguous,
        rival_power=allowances.rival_power,
    ).at(pieces.nearest_fitted())
    profile = profile._replace(
        flat_error=jnp.where(pieces.flat, flat_error(columns), 0),
        rough=(profile.rough & pieces.fitted) | cut.unsure,
    )
    first_blocks = nodes.first_blocks(len(declared) + 1)
    fit = Fit(
        nu=columns.nu,
        pieces=pieces,
        profile=profile,
        logarithmic=best.space == LOGARITHMIC,
        scale=space.scale,
        starts=jnp.where(nodes.restarts[first_blocks, None], best.trial.start[first_blocks], 1),
        margin=allowances.margin,
        white=findings.white,
        kept=allowances.kept,
        positive=jnp.all(fitted.t_ant > 0),
        most_decay=jnp.asarray(NO_LIMIT),
    )

    overruled = ~best.exact | (~stated.accuracy & findings.artefacts.error.any())
    remarks = Remarks(
        understated=stated.sigma & overruled,
        ambiguous=allowances.ambiguous.any(),
        overflowed=cut.overflowed,
        short_piece=pieces.has_short_declared(columns.nu),
    )
    return fit, remarks


def fitted(method: Auto, table: Table, observer: Observer) -> tuple[Auto, Remarks]:
    """`method`, fitted to each table of a batch by itself. Gradients treat the fit as fixed."""
    space = _spaces.own_space(observer)
    shared = _Shared(
        grid=table.nu,
        # Only the base matters here, so other values of lmax and beta need not compile again.
        observer=dataclasses.replace(observer, lmax=0, panels=Panels(1), quantity=space),
        accuracy=_Accuracy(method.r_err or 0.0, method.a_err or 0.0),
        stated=Stated(
            sigma=np.bool_(table.sigma is not None),
            accuracy=np.bool_(method.r_err is not None or method.a_err is not None),
        ),
        declared=_in_places(method.breaks),
    )
    # The same program serves a table without σ. Its values stand in for that, and are not used.
    own = (table.t_ant, table.t_ant if table.sigma is None else table.sigma)
    fields, remarks = each_table(_fit_padded, own, shared, table.t_ant.ndim - 1, activity="fitting")
    if method.breaks is None:
        del fields["_declared"]
    return method._with(space=space, **fields), remarks


def warn_of_sigma(remarks: Remarks) -> None:
    if which := _tables_with(remarks.understated):
        warn(
            f"in {which} sigma is far smaller than the scatter or the artefacts in the values, so "
            "Auto used the errors that it found: check the unit of sigma, or leave it out"
        )


def warn_of(remarks: Remarks, method: Auto) -> None:
    """Tell the user of the fitted `method`. Nothing can be told while JAX is tracing."""
    warn_of_sigma(remarks)
    if which := _tables_with(remarks.ambiguous):
        warn(
            Ambiguous(f"Auto cannot tell whether some wiggles in {which} are real or errors"),
            ", so σ allows for both: to settle it give the table's relative accuracy as ",
            Option("r_err"),
            ", which is 0 for an exact table",
        )
    if which := _tables_with(remarks.overflowed):
        places = np.shape(method.breaks)[-1]
        warn(
            f"Auto found more than {places} breaks in {which}, so the rows near them are not "
            "valid: declare them all with ",
            Option("breaks"),
            ", or boost a part of the table at a time",
        )
    if which := _tables_with(remarks.short_piece):
        warn(
            Argument("breaks"),
            f" leaves a piece of {which} with fewer than {FEWEST_PIECE_ROWS} rows, which is too "
            "few to fit, so that piece is not valid: give a finer table there",
        )


def _tables_with(remark: Bool[Array, "*batch"]) -> str | None:
    flags = concrete(remark)
    if flags is None or not flags.any():
        return None
    return f"{flags.sum()} of the {flags.size} tables" if flags.ndim else "the table"


def _in_places(breaks: Array | np.ndarray | None) -> Places:
    breaks = np.empty(0) if breaks is None else breaks
    unused = np.full(places_for(len(breaks)) - len(breaks), np.nan)
    host = concrete(breaks)
    return jnp.append(breaks, unused) if host is None else np.append(host, unused)  # type: ignore[return-value]


def _fit_padded(own: tuple[Rows, Rows], shared: _Shared) -> tuple[Fields, Remarks]:
    grid = shared.grid
    size = _method.padded_rows(len(grid))
    nu, t_ant, sigma = (padding.padded(column, size, grid) for column in (grid, *own))
    # This is compiled apart, so that the fit itself is the same for every quantity and reference.
    columns = _columns(
        nu, t_ant, sigma, shared.observer, shared.accuracy, shared.stated, small=True
    )
    fields, remarks = _fit_in_turn(
        columns, shared.stated, shared.declared, small=size <= _SMALL_ROWS
    )
    return _method.with_rows(fields, len(grid)), remarks


@compiled
def _columns(
    nu: Rows, t_ant: Rows, sigma: Rows, observer: Observer, accuracy: _Accuracy, stated: Stated
) -> Columns:
    nu, t_ant, observer = lax.stop_gradient((nu, t_ant, observer))

    def to_excess(values: Rows) -> Rows:
        return _spaces.into(_spaces.own_space(observer), values, nu, observer)

    excess, jacobian = jax.jvp(to_excess, (t_ant,), (jnp.ones_like(t_ant),))
    return Columns(
        nu=nu,
        t_ant=t_ant,
        sigma=jnp.where(stated.sigma, sigma, 0),
        accuracy=accuracy.relative * abs(t_ant) + accuracy.absolute,
        excess=excess,
        jacobian=jacobian,
    )


@partial(compiled, loops=True)
def _fit_in_turn(columns: Columns, stated: Stated, declared: Places) -> tuple[Fields, Remarks]:
    """Under `vmap` each table takes only the steps that it needs, and LAPACK gets no batch."""

    @sequential_vmap
    def fit_one(arguments: tuple[Columns, Stated, Places]) -> tuple[Fields, Remarks]:
        fit, remarks = fit_table(*loops.varying(arguments, arguments))
        return fields_of(fit), remarks

    return fit_one(lax.stop_gradient((columns, stated, declared)))
