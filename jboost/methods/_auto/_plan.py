"""Apply a fitted spline to a table, and carry it and its errors through to the multipoles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._inputs.table import Table, ascending
from jboost._numerics import blocks, loops, padding, series, spline, stencils, taylor
from jboost._physics import harmonics
from jboost._physics.harmonics import Multipoles, lorentz_factor
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, PerEll, Rows, Scalar
from jboost._support.compiling import VALUES_AT_ONCE, compiled, concrete
from jboost.methods import _grid
from jboost.methods._auto import _linear_map, _method, _nodes
from jboost.methods._auto._fit import fit
from jboost.methods._auto._method import Auto
from jboost.methods._auto._nodes import FLOAT32, Nodes
from jboost.methods._base import LinearMap, Misfit, Plan, TableMethod

# With few degrees of freedom one unlucky draw moves a whole spectrum, so the fit's own variance
# is counted again, this many times.
_OWN_VARIANCE = 1.25
# A code's bias follows the spectrum, whose own frequencies are about this share of the cut-off.
_BIAS_FREQUENCY = 0.4
# The terms that a series leaves out, over its last two times their ratio to the two before.
_TAIL_SAFETY = 3.0
# Fewer rows than this cannot rule out a ripple of this share of the noise, at the highest
# frequency that they hold. From half as many rows on, it fades.
_ENOUGH_ROWS, _RIPPLE = 30, 0.2
# A fit misses a table where the χ² of three blocks is this many σ too large. Residuals of
# twice that size are not valid.
_MISSES = 5.0
# Rows beside an end or a gap that are not valid.
_CLEAR_ROWS = 2
# Nor is half the finest detail of the fit at an end, up to this share of the range of ln ν.
_WIDEST_END = 0.04
# A nonlinear series is slow to compile, so it stops this many terms past lmax, or at this many.
_SPARE_TERMS, _FEWEST_TERMS = 3, 9

Terms = Float[Array, "orders n"]  # of a Taylor series in w


class Model(NamedTuple):
    """A frozen fit on the `rows` of the table that its spline is fitted to."""

    rows: Int[Array, "rows"]
    nodes: Nodes
    fields: dict[str, Array]

    @staticmethod
    def of(fields: dict[str, Array], grid: Rows) -> "Model":
        rows = _nodes.fitted_rows(fields["_flat"], padding.mask(grid))
        return Model(rows, Nodes.of(grid[rows]), _method.map_rows(lambda x: x[rows], fields))

    def prior(self, rise: Rows) -> spline.Prior:
        """`rise` is added to ln(power)."""
        nodes, fields = self.nodes, self.fields
        decay = nodes.block_decay(fields["decay"] * fields["_local_decay"])
        log_power = nodes.interpolate(fields["log_power"] + rise)
        return spline.Prior(nodes.x, log_power, decay, fields["start"].at[0].add(rise[0]))

    def finest_detail(self) -> Rows:
        """Half a period, in x, at the frequency where the prior's spectrum meets the noise's."""
        step, noise = self.nodes.step, self.fields["noise"] / self.fields["scale"]
        log_ratio = self.fields["log_power"] - jnp.log(step) - 2 * jnp.log(noise)
        return jnp.maximum(jnp.pi * jnp.exp(-log_ratio / (2 * spline.ORDER)), step)


class Factored(NamedTuple):
    """The spline, factored: from a table to Taylor coefficients in w at each observed frequency."""

    q: spline.Q
    block: Int[Array, "n"]
    terms: Float[Array, "orders unknowns n"]

    def mean(self, solved: Float[Array, "blocks unknowns"]) -> Terms:
        return jnp.einsum("kun,nu->kn", self.terms, solved[self.block])

    def spread(self) -> Float[Array, "orders unknowns n"]:
        """A root of the covariance of `mean`, with the independent parts on axis 1."""
        covariances = spline.covariances(self.q)
        # Rounding may have left these, which are of order 1, short of positive.
        root = blocks.cholesky(covariances + 1e-14 * jnp.eye(covariances.shape[-1]))
        kicks, state = self.terms[:, : spline.BLOCK], self.terms[:, spline.BLOCK :]
        return jnp.concatenate([kicks, jnp.einsum("kun,nuv->kvn", state, root[self.block])], 1)


class SplinePlan(Plan):
    """A frozen `Auto` on its grid.

    Attributes:
        splines: stacks the fit and a rougher one, or the table's other reading if it has one.
        unseen: the series of errors that are too smooth or too faint to show in the residuals.
        flat: the frequencies on a flat piece, which take the value of the row `nearest`.
    """

    grid: Rows
    nu: Observed
    observer: Observer
    fields: dict[str, Array]
    model: Model
    splines: Factored
    unseen: Float[Array, "orders 2 n"]
    flat: Bool[Array, "n"]
    nearest: Int[Array, "n"]
    spaces: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t_ant: Rows) -> Multipoles:
        return self.with_misfit()(t_ant, None)[0]

    def with_misfit(self) -> Callable[[Rows, Rows | None], tuple[Multipoles, Misfit]]:
        own, other = jax.vmap(Factored.spread)(self.splines)
        errors = jnp.concatenate([math.sqrt(_OWN_VARIANCE) * own, other, self.unseen], 1)
        moments = harmonics.legendre_moments(self.observer.lmax, len(own) - 1)

        def carried(response: Array) -> tuple[Float[Array, "ells orders n"], Array]:
            """From an error in the spline's series to one in Δa_ℓ0, and the σ of `errors`."""
            orders = np.arange(len(response))
            shifted = np.pad(moments, ((0, 0), (0, len(orders))))[:, orders[:, None] + orders]
            matrix = jnp.einsum("lkj,jn->lkn", shifted, response)
            return matrix, _norm(jnp.einsum("lkn,kcn->lcn", matrix, errors))

        # A linear fit's are the same for every table of a batch.
        shared = carried(self.sky(self.constant())) if self.linear else None

        def of_one(t_ant: Array, sigma: Array | None) -> tuple[Multipoles, Misfit]:
            weighted = self._weighted(t_ant)
            stated = (
                0 * weighted if sigma is None else jax.jvp(self._weighted, (t_ant,), (sigma,))[1]
            )
            solved = jax.vmap(spline.solve, (0, None))(self.splines.q, weighted)
            first, second = jax.vmap(Factored.mean)(self.splines, solved)
            sky, response = self._sky_and_response(first, abs(own[0]).max(0))
            matrix, spread = shared or carried(response)
            misfit, valid, widening = self._misfit(t_ant, weighted, stated, solved[0])
            parts: list[Array] = [
                widening * spread,
                (matrix * (second - first)).sum(1),
                jnp.dot(moments, _truncation(sky)),
            ]
            found = self.project(self._with_flats(sky, t_ant))
            total = jnp.where(self.flat, 0, _norm(jnp.stack(parts, 1)))
            return found._replace(valid=valid, sigma=total), misfit

        return of_one

    def total(self, t_ant: Rows) -> PerEll:
        sky = self.sky(self.fit.mean(spline.solve(self.fit.q, self._weighted(t_ant))))
        return self.project(self._with_flats(sky, t_ant)).total()

    def linear_map(self, grid: np.ndarray, nu: np.ndarray) -> LinearMap | None:
        if not self.linear:
            return None
        folded = _folded(self, small=len(nu) <= VALUES_AT_ONCE)
        return _linear_map.build(jax.device_get(folded), grid, self.observer)

    @property
    def fit(self) -> Factored:
        return Factored(*(x[0] for x in self.splines))

    @property
    def linear(self) -> bool:
        return self.spaces == (_method.own_space(self.observer),)

    def sky(self, terms: Float[Array, "orders ... n"]) -> Float[Array, "orders ... n"]:
        """The sky's Taylor coefficients in w from the spline's."""
        if self.linear:
            return self._of_excess(terms)

        def field(y: Array, nu: Array) -> Array:
            def excess(space: str, chosen: Array | bool) -> Array:
                return _method.excess_from(space, jnp.where(chosen, y, 0), nu, self.observer)

            return self._in_chosen_space(excess) / nu

        sideways = lorentz_factor(self.observer.beta) * self.nu
        path = series.padded([sideways, -self.observer.beta * sideways], len(terms))
        return self.nu * jnp.stack(taylor.propagate(field, list(terms), path))

    def constant(self) -> Terms:
        """The series of a spline that is 1."""
        return jnp.zeros_like(self.unseen[:, 0]).at[0].set(1)

    def project(self, sky: Terms) -> Multipoles:
        moments = harmonics.legendre_moments(self.observer.lmax, len(sky) - 1)
        return Multipoles(*harmonics.from_series(sky, moments, self.observer.beta), self.valid)

    def _of_excess(self, terms: Float[Array, "orders ..."]) -> Float[Array, "orders ..."]:
        """The series times ν/ν′, which is geometric."""
        lag = np.subtract.outer(*[np.arange(len(terms))] * 2)
        powers = spline.power(self.observer.beta, np.maximum(lag, 0)) * (lag >= 0)
        return jnp.tensordot(powers / lorentz_factor(self.observer.beta), terms, 1)

    def _with_flats(self, sky: Terms, t_ant: Rows) -> Terms:
        excess = self.observer.excess(t_ant[self.nearest], self.grid[self.nearest])
        return jnp.where(self.flat, self._of_excess(self.constant()) * excess, sky)

    def _weighted(self, t_ant: Rows) -> Float[Array, "nodes"]:
        def into(space: str, chosen: Array | bool) -> Array:
            values = jnp.where(chosen, t_ant[self.model.rows], 1)
            return _method.into(space, values, self.grid[self.model.rows], self.observer)

        return self.model.nodes.scatter(self._in_chosen_space(into) / self.model.fields["noise"])

    def _misfit(
        self,
        t_ant: Rows,
        weighted: Float[Array, "nodes"],
        stated: Float[Array, "nodes"],
        solved: Float[Array, "blocks unknowns"],
    ) -> tuple[Misfit, Bool[Array, "n"], Observed]:
        """Hold the table against the fit. Gives `valid` too, and a factor on σ.

        For a table that the prior suits, the squares of all the whitened residuals, the impulses'
        included, add up to 1 a row. Where they are far larger, so are the errors; and so they
        are where the table's own σ over the noise, which is `stated`, is above 1.
        """
        nodes, fields = self.model.nodes, self.fields
        data, impulses, _ = spline.residuals(self.fit.q, solved, weighted)
        # A miss that rounding could explain matters to no one.
        matters = abs(data) > nodes.scatter(FLOAT32 * fields["scale"] / self.model.fields["noise"])
        squares = jnp.stack(
            [matters * data**2, data**2 + impulses**2, stated**2, nodes.scatter(nodes.mask)]
        )
        sums = jnp.pad(
            lax.stop_gradient(squares).reshape(4, -1, spline.BLOCK).sum(2), ((0, 0), (1, 1))
        )
        sums = sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]
        missed, surprise, noisier = jnp.sqrt(sums[:3] / jnp.maximum(sums[3], 1))[:, self.fit.block]
        noisier, rows = jnp.maximum(noisier, 1), jnp.maximum(sums[3], 1)[self.fit.block]
        limit = noisier * jnp.sqrt(1 + _MISSES * jnp.sqrt(2 / rows))

        flat = abs(fields["_flat"])
        within = (flat[1:] * flat[:-1] > 0) & (jnp.maximum(flat[1:], flat[:-1]) == 1)
        uneven = (within * abs(jnp.diff(t_ant))).max() > FLOAT32 * abs(t_ant).max()
        by_row = jnp.stack([data, stated])[:, nodes.rows[_nodes.nearest_fitted(fields["_flat"])]]
        residual, ratio = jnp.where(flat == 0, by_row, np.array([[0], [1]]))
        missed = jnp.where(self.flat, jnp.where(uneven, jnp.inf, 0), missed / limit)
        widening = jnp.where(surprise > limit, surprise, noisier)
        misfit = Misfit(fields["noise"] * residual, ratio, (missed > 1).any())
        return misfit, self.valid & ~(missed > 2), widening

    def _sky_and_response(self, fit: Terms, error: Observed) -> tuple[Terms, Terms]:
        """The sky's series, and that of its derivative with respect to the spline's value."""
        if self.linear:
            return self.sky(fit), fit
        # A difference is good enough for an error bar, and compiles far faster than a JVP. Its step
        # is far above the rounding of a value or of a logarithm, and far below any curvature.
        shift = 1e-7 * abs(fit[0]) + 1e-3 * error + 1e-9 * self.fields["logarithmic"]
        shift = lax.stop_gradient(shift)
        sky, shifted = self.sky(jnp.stack([fit, fit.at[0].add(shift)], 1)).swapaxes(0, 1)
        return sky, (shifted - sky) / shift

    def _in_chosen_space(self, function: Callable[[str, Array | bool], Array]) -> Array:
        if len(self.spaces) == 1:
            return function(self.spaces[0], True)
        linear, logarithm = self.spaces
        chosen = self.fields["logarithmic"] > 0
        return jnp.where(chosen, function(logarithm, chosen), function(linear, ~chosen))


class FittedSpline(TableMethod):
    """A frozen `Auto` as `jit` sees it: padded, and with its space fixed.

    `spaces` holds one, or the linear one and the logarithm where a caller's `jit` hides the choice.
    """

    fields: dict[str, Array]
    spaces: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(frozen: Auto) -> "FittedSpline":
        chosen = concrete(frozen.logarithmic)
        spaces = [str(frozen.space)] * (chosen is None or not chosen.all())
        spaces += ["logarithm"] * (chosen is None or bool(chosen.any()))
        fields = _method.with_rows(frozen._filled(), _method.padded_rows(len(frozen.nu)))
        return FittedSpline(fields, tuple(spaces))

    def _fewest_rows(self) -> int:
        return Auto()._fewest_rows()

    def _padded_rows(self, rows: int) -> int:
        return _method.padded_rows(rows)

    def _plan(self, grid: Rows, nu: Observed, observer: Observer) -> SplinePlan:
        grid, nu = loops.varying((grid, nu), self.fields)
        fields = _method.with_rows(self.fields, len(grid))
        model, sideways = Model.of(fields, grid), lorentz_factor(observer.beta) * nu
        nodes, own = model.nodes, model.fields
        linear = self.spaces == (_method.own_space(observer),)
        terms = spline.ORDER if linear else max(_FEWEST_TERMS, observer.lmax + _SPARE_TERMS)
        to_series = _to_series(observer.beta, nodes.span, terms)
        flat, nearest = _on_flats(fields["_flat"], grid, sideways)
        # Towards a corner the series is that of the last fitted row, since it swings beyond it.
        ends = lorentz_factor(observer.beta) * grid[model.rows[np.array([0, -1])]]
        held = jnp.where(sideways > ends[1], ends[1], sideways)
        x = nodes.position(jnp.where(sideways < ends[0], ends[0], held))

        def factored(rise: Array) -> Factored:
            prior = model.prior(rise)
            q, r = spline.factor(prior, nodes.scatter(own["scale"] / own["noise"]))
            block, derivatives = spline.derivatives(prior, r, x)
            return Factored(
                q, block, jnp.einsum("kj,nju->kun", own["scale"] * to_series, derivatives)
            )

        rise = own["margin"] + own["doubt"]
        splines = jax.vmap(factored)(jnp.stack([jnp.zeros_like(rise), rise]))
        rows, by_row = nodes.x[nodes.rows], [own["bias"], own["noise"], model.finest_detail()]
        bias, noise, length = jax.vmap(jnp.interp, (None, None, 0))(x, rows, jnp.stack(by_row))
        step = jnp.nanmedian(jnp.where(nodes.mask[1:], jnp.diff(rows), jnp.nan)[:_ENOUGH_ROWS])
        ripple = noise * _RIPPLE * jnp.clip(2 * (1 - nodes.mask.sum() / _ENOUGH_ROWS), 0, 1)
        frequencies = jnp.pi * jnp.stack([_BIAS_FREQUENCY / length, jnp.ones_like(x) / step])
        derivatives = (
            jnp.stack([bias, ripple]) * frequencies ** np.arange(spline.ORDER)[:, None, None]
        )
        unseen = jnp.tensordot(to_series, derivatives, 1)
        # The Taylor series about w = 0 holds only while the Doppler shift stays within that detail.
        usable = abs(observer.beta) < length * nodes.span
        inside = jnp.minimum(jnp.log(nu / grid[0]), jnp.log(grid[-1] / nu)) / nodes.span
        usable &= inside >= jnp.minimum(length / 2, _WIDEST_END)
        valid = (flat | usable) & _clear(fields, grid, nu, observer.beta)
        parts = (fields, model, splines, unseen, flat, nearest, self.spaces)
        return SplinePlan(grid, nu, observer, *parts, valid=valid)


def _on_flats(shares: Rows, grid: Rows, nu: Observed) -> tuple[Bool[Array, "n"], Int[Array, "n"]]:
    """Which frequencies are on a flat piece, and a row of that piece."""
    below = jnp.clip(jnp.searchsorted(grid, nu) - 1, 0, padding.last_row(grid) - 1)
    along = jnp.clip(jnp.log(nu / grid[below]) / jnp.log(grid[below + 1] / grid[below]), 0, 1)
    from_below = abs(shares[below]) > along
    return from_below | (abs(shares[below + 1]) > 1 - along), below + ~from_below


def _clear(fields: dict[str, Array], grid: Rows, nu: Observed, beta: Scalar) -> Bool[Array, "n"]:
    """Whether the Doppler shift stays clear of the ends, gaps, corners and outliers."""
    gaps = _grid.beside_gaps(jnp.log(grid))
    edges = jnp.diff(fields["_flat"] != 0)
    corners = (fields["rough"] > 0) | jnp.pad(edges, (0, 1)) | jnp.pad(edges, (1, 0))
    low, high = (stencils.nearest_row(grid, end) for end in _grid.doppler_range(nu, beta))
    passed = jnp.cumsum(corners)
    between = passed[high] - passed[low] + corners[low]
    return (between == 0) & _grid.trusted(grid, gaps, jnp.asarray(_CLEAR_ROWS), nu, beta)


def _to_series(beta: Scalar, span: Scalar, terms: int) -> Float[Array, "terms order"]:
    """Taylor coefficients in w from derivatives in x, where x moves by ln(1 − βw)/span."""
    logarithm, power = np.r_[0, -1 / np.arange(1, terms)], np.eye(terms)[0]
    columns = []
    for j in range(spline.ORDER):
        columns.append(power)
        power = np.convolve(power, logarithm)[:terms] / (j + 1)
    return (
        spline.power(beta, np.arange(terms))[:, None]
        * np.transpose(columns)
        / span ** np.arange(spline.ORDER)
    )


def _truncation(sky: Terms) -> Terms:
    """A series as large as the terms that `sky` leaves out, which matter only at a large β."""
    last, before = lax.stop_gradient((abs(sky[-2:]).sum(0), abs(sky[-4:-2]).sum(0)))
    ratio = jnp.where(last < before, last / before, 1)
    return sky * (np.arange(len(sky)) >= len(sky) - 2)[:, None] * _TAIL_SAFETY * ratio


def _norm(columns: Float[Array, "ells parts n"]) -> PerEll:
    """With no underflow, and a gradient at zero."""
    largest = lax.stop_gradient(abs(columns).max(1))
    some = largest > 1e-290
    squares = ((columns / jnp.where(some, largest, 1)[:, None]) ** 2).sum(1)
    return largest * jnp.sqrt(jnp.where(some, squares, 1))


@compiled
def _folded(plan: SplinePlan) -> _linear_map.Folded:
    def total(sky: Array) -> Array:
        return plan.observer.scale(plan.nu) * plan.project(sky).total()

    terms = jnp.concatenate(
        [plan.fit.terms * ~plan.flat, (plan.constant() * plan.flat)[:, None]], 1
    )
    weights = jax.vmap(total, 1)(plan.sky(terms))
    nodes, rows = plan.model.nodes, plan.model.rows
    by_node = nodes.scatter(rows), nodes.scatter(1 / plan.model.fields["noise"])
    fit = plan.fit
    return _linear_map.Folded(
        *by_node, plan.fields["noise"], fit.q, fit.block, weights, plan.nearest
    )


class Curve(eqx.Module):
    """`Auto`'s fit to a table's T_ant, as a polynomial about each node, for use as a reference."""

    nodes: Nodes
    coefficients: Float[Array, "nodes order"]
    table: Float[Array, "2 rows"]
    flat: Rows
    logarithmic: Scalar

    def __call__(self, nu: Array) -> Array:
        flat, row = _on_flats(self.flat, self.table[0], lax.stop_gradient(nu))
        x = jnp.where(flat, 0.5, self.nodes.position(nu))
        node = jnp.maximum(jnp.searchsorted(self.nodes.x, x) - 1, 0)
        y = jnp.polyval(self.coefficients[node, ::-1], x - self.nodes.x[node], unroll=1)
        chosen = self.logarithmic > 0
        return jnp.where(flat, self.table[1, row], jnp.where(chosen, jnp.exp(chosen * y), y))


def curve_of(table: Table, antenna: Observer) -> Curve:
    fields = fit(Auto(), table, antenna)._filled()
    return _curve(fields, table.nu, table.t_ant, small=len(table.nu) <= VALUES_AT_ONCE)


@compiled
def _curve(fields: dict[str, Array], grid: Rows, t_ant: Rows) -> Curve:
    model, t_ant = Model.of(fields, fields["nu"]), ascending(t_ant, grid)
    nodes, chosen, y = model.nodes, fields["logarithmic"] > 0, t_ant[model.rows]
    y = jnp.where(chosen, jnp.log(jnp.where(chosen, y, 1)), y)
    prior, weights = model.prior(jnp.zeros_like(y)), nodes.scatter(1 / model.fields["noise"])
    q, r = spline.factor(prior, fields["scale"] * weights)
    # Just past each node, where its impulse has acted.
    about = nodes._replace(x=nodes.x + 1e-14)
    block, rows = spline.derivatives(prior, r, about.x)
    solved = spline.solve(q, weights * nodes.scatter(y))[block]
    coefficients = fields["scale"] * jnp.einsum("nku,nu->nk", rows, solved) / spline.FACTORIALS
    table = jnp.stack([fields["nu"], t_ant])
    return Curve(about, coefficients, table, fields["_flat"], fields["logarithmic"])
