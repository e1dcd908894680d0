"""Spectra print their parameters with units, as they were written."""

import jax
import numpy as np
import pytest

from jboost import spectra

TROUGH = "Gaussian(amplitude=0.15 K, centre=80 MHz, width=30 MHz)"
MU = "MuDistortion(mu=2e-08, t0=2.72548 K)"


class Line(spectra.Spectrum):
    height: float

    def t_ant(self, nu):
        return self.height / nu


def foreground(nu):
    return 1e4 / nu


@pytest.mark.parametrize(
    ("spectrum", "text"),
    [
        (spectra.Gaussian(), TROUGH),
        (spectra.PowerLaw(), "PowerLaw(amplitude=30.4 K, index=-2.58, pivot=310 MHz)"),
        (spectra.LogPolynomial([6.0, -1.0]), "LogPolynomial(coefficients=[6, -1], pivot=1 GHz)"),
        (Line(0.5), "Line(height=0.5)"),
        (spectra.Gaussian() + foreground, f"{TROUGH} + foreground"),
        (0.1 * spectra.MuDistortion(2e-8), f"0.1 * {MU}"),
        (2 * (Line(0.5) + Line(1.5)), "2 * (Line(height=0.5) + Line(height=1.5))"),
        (Line(0.5) - foreground, "Line(height=0.5) + -1 * foreground"),
        (spectra.Gaussian() + spectra.Gaussian(), f"{TROUGH}\n+ {TROUGH}"),
    ],
)
def test_the_text(spectrum, text):
    assert repr(spectrum) == text


def test_traced_parameters_and_a_batch_of_them_print_briefly():
    texts = []

    def make(amplitude):
        spectrum = 2 * spectra.Gaussian(amplitude)
        texts.append(repr(spectrum))
        return spectrum

    batch = jax.vmap(make)(np.linspace(0.1, 0.2, 1000))
    assert "amplitude=<traced value in K>" in texts[0]
    assert "amplitude=<1000 values from 0.1 to 0.2 K>" in repr(batch)
