"""The files that a command reads beside its table: --nu, --reference and --bandpass."""

from argparse import Namespace

import numpy as np
import pytest
from files.samples import MK, Z, text

from jboost import JboostError
from jboost._cli import inputs


def test_redshifts_for_nu_follow_the_rest_frequency(saved):
    nu = inputs.read_frequencies(str(saved("# z\n15\n17\n")), "1000MHz")
    np.testing.assert_allclose(nu, [1e9 / 16, 1e9 / 18])


@pytest.mark.parametrize("heading", ["wavelength", "node_redshifts", "nu [mHz]", "nu [kcps]"])
def test_nu_is_not_in_hertz_against_its_heading(saved, heading):
    with pytest.raises(JboostError, match="in --nu"):
        inputs.read_frequencies(str(saved(f"# {heading}\n15e6\n17e6\n")))


def test_a_bandpass_in_redshift_follows_the_rest_frequency(saved):
    path = saved(text("z response", Z, 0 * Z + 1).read())
    given = {"bandpass": path, "bandpass_x": None, "bandpass_column": None}
    slow, fast = (
        inputs.read_bandpass(Namespace(**given, rest_frequency=rest)) for rest in ("1GHz", "2GHz")
    )
    np.testing.assert_allclose(fast.centre, 2 * slow.centre)


def reference(saved, header, **options):
    path = saved(text(header, Z, -MK).read())
    return inputs.read_reference(Namespace(reference=path, **options))[0]


@pytest.mark.parametrize(
    ("header", "x", "unit"),
    [
        ("freq T[K]", "z", "mK"),
        ("nu T", "um", "mK"),
        ("wavelength T", "MHz", "mK"),
        ("z_grid T", "MHz", "mK"),
        ("z I_nu", "z", "mK"),
        ("z T", "z", "Jy/sr"),
    ],
)
def test_a_reference_borrows_no_unit_that_its_names_rule_out(saved, header, x, unit):
    with pytest.raises(JboostError, match="has no unit, and by its name it is no"):
        reference(saved, header, x=x, unit=unit)


@pytest.mark.parametrize("header", ["", "freq T", "a b"])
def test_a_reference_borrows_the_units_that_suit_it(saved, header):
    table = reference(saved, header, x="MHz", unit="mK")
    np.testing.assert_allclose([table.nu, table.t_ant], [Z * 1e6, -MK / 1e3])
