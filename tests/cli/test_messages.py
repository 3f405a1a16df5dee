import pytest

from xr_nscov.cli.messages import READING_FLAGS, in_flags


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass station=['State Code', 'POC'].", "Pass --station 'State Code' --station POC."),
        ("Pass time= and crs='EPSG:25832'.", "Pass --time-column and --data-crs EPSG:25832."),
        ("Fit with transform=None, or autoregressive=True.", "Fit with --transform none, or --autoregressive."),
        ("The file's column 'x=1' needs y='a'.", "The file's column 'x=1' needs --y a."),
        ("Or pass covariates={'dem height': raster}.", "Or pass --covariate 'dem height=FILE'."),
        ("Use .resample(time='1D')\nor size=3.", "Use .resample(time='1D') or size=3."),
    ],
)
def test_arguments_become_flags_and_nothing_else_changes(message, expected):
    assert in_flags(message, READING_FLAGS) == expected
