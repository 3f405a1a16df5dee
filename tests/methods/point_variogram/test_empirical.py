"""Empirical point variograms, against Barber's (2002) tables and nuggets."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from xr_nscov.methods.point_variogram.empirical import collocated_nuggets


@pytest.fixture(scope="module")
def barber():
    return runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "barber_tables.py"))


def test_tables_2_2_and_2_3_are_met_within_monte_carlo_error(barber):
    p_values, _ = barber["compare_tables"]()
    assert p_values.min() > 0.05 / len(p_values)
    assert np.mean(p_values < 0.05) <= 0.05


def test_the_papers_weights_are_not_positive_definite_and_unit_weights_are(barber):
    rng = np.random.default_rng(0)
    theirs, ours = np.transpose([barber["least_eigenvalues"](rng) for _ in range(10)])
    assert np.all(theirs < 0)
    assert np.all(ours > 0)


@pytest.mark.parametrize("persistence", [0.0, 0.7])
def test_bands_cover_under_autocorrelation(barber, persistence):
    assert 0.86 < barber["band_coverage"](persistence, 250, 100) < 0.94


def test_the_nugget_is_barbers_for_his_two_pairs():
    semivariance = np.full((5, 5), np.nan)
    semivariance[[0, 1, 2, 3], [1, 0, 3, 2]] = 0.0848, 0.0848, 0.1301, 0.1301
    nuggets = collocated_nuggets(semivariance, np.isfinite(semivariance))
    np.testing.assert_allclose(nuggets, [0.0848, 0.0848, 0.1301, 0.1301, 0.1074], atol=1e-4)
