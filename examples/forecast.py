"""How well a drift scan measures a 21-cm trough from its dipole alone: a Fisher forecast.

python examples/forecast.py

One antenna looks straight up while the sky turns. Its absolute level is not trusted, so each
channel has a free offset, which takes the monopole with it. The Galaxy's spectrum is free at each
hour of the day, as a power law times a polynomial in ln ν. The radio background has a dipole of its
own, which need not be the CMB's. The gain is taken as known, and the beam as the same in every
channel; errors in either put ripples on the Galaxy's daily swing, and would need more terms.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jboost import methods, sky, spectra

jax.config.update("jax_enable_x64", True)

NU = np.arange(50.5e6, 110e6, 1e6)
BANDWIDTH = 1e6
HOURS = 5000
SIDEREAL_DAY = 0.99726957
POINTINGS = sky.zenith(62502 + SIDEREAL_DAY * np.arange(24) / 24, lon=116.6, lat=-26.7)
BEAM = sky.gaussian_beam(70, lmax=2)


class Model(eqx.Module):
    trough: spectra.Spectrum
    radio: spectra.Spectrum
    radio_velocity: jax.Array

    def __call__(self):
        """The antenna temperature in K, `(channels, hours)`."""
        # Seven plain samples are ample up to l = 2, and by far the quickest to differentiate.
        method = methods.SevenDirections(compensated=False)
        options = {"beam": BEAM, "quantity": "antenna", "method": method}
        cosmic = sky.scan(self.trough, NU, POINTINGS, blackbody=True, **options)
        return cosmic + sky.scan(self.radio, NU, POINTINGS, velocity=self.radio_velocity, **options)


TRUTH = Model(spectra.Edges(), spectra.PowerLaw(), 2 * sky.solar_velocity())
TROUGH = ("amplitude", "centre", "width", "tau")


def free(model):
    """The parameters to fit. The others keep their values.

    Freeing every field would make the Fisher matrix singular. A power law's `pivot` only rescales
    its amplitude, and in a dipole so does its speed. A distortion's `t0` is known far better than
    its own dipole could tell.
    """
    trough = [getattr(model.trough, name) for name in TROUGH]
    return *trough, model.radio.index, model.radio_velocity


def radio_priors():
    """The 1σ errors that surveys give beforehand, of the index and of the velocity over c."""
    return np.array([0.05, 3e-3, 3e-3, 3e-3])


def system_temperature():
    """The sky and a receiver of 200 K. For the noise a rough Galaxy will do; take a real one's."""
    towards_centre = np.array(POINTINGS[:, 0])
    galaxy = 1200 * (1 + towards_centre**2 + 0.8 * towards_centre) * (NU[:, None] / 75e6) ** -2.5
    return galaxy + np.array(TRUTH()) + 200


def nuisances(terms):
    """The signal of each offset and of each foreground term, `(channels, hours, parameters)`."""
    hours = len(POINTINGS)
    x = np.log(NU / 75e6)
    offsets = np.repeat(np.eye(len(NU))[:, None], hours, axis=1)
    shapes = np.exp(-2.5 * x)[:, None] * np.polynomial.legendre.legvander(x / 0.4, terms)[:, :terms]
    # The first hour's terms are left out, since the offsets already span them.
    foregrounds = np.einsum("nk,ht->nhkt", shapes, np.eye(hours)[:, 1:])
    return np.concatenate([offsets, foregrounds.reshape(len(NU), hours, -1)], axis=-1)


def slopes():
    """The signal's derivative in each free parameter, `(channels, hours, parameters)`."""
    each = jax.jit(jax.jacfwd(lambda values: eqx.tree_at(free, TRUTH, values)()))(free(TRUTH))
    return np.array(jnp.concatenate([jnp.atleast_3d(slope) for slope in each], axis=-1))


def forecast(design, terms):
    """The 1σ errors of the trough's parameters, with all the others marginalised."""
    noise = system_temperature() / np.sqrt(BANDWIDTH * 3600 * HOURS / len(POINTINGS))
    whitened = np.concatenate([design, nuisances(terms)], axis=-1) / noise[..., None]
    whitened = whitened.reshape(noise.size, -1)
    priors = np.eye(4, whitened.shape[1], len(TROUGH)) / radio_priors()[:, None]
    # The Fisher matrix is RᵀR. Forming it would square a condition number that is already large.
    r = np.linalg.qr(np.vstack([whitened, priors]), mode="r")
    return np.linalg.norm(np.linalg.inv(r), axis=1)[: len(TROUGH)]


if __name__ == "__main__":
    design = slopes()
    print(f"{'foreground terms':>16}", *(f"{name:>10}" for name in TROUGH))
    print(f"{'truth':>16}", *(f"{value:10.3g}" for value in free(TRUTH)[: len(TROUGH)]))
    for terms in (0, 3, 5, 7):
        print(f"{terms:16}", *(f"{error:10.2g}" for error in forecast(design, terms)))
