import pytest
from click.testing import CliRunner

from xr_nscov.cli import main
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


@pytest.mark.parametrize(
    ("code_page", "name", "shown"), [("cp1252", "Łódź", "\\u0141ód\\u017a"), ("cp437", "北", "\\u5317")]
)
def test_a_name_that_the_console_cannot_show_is_escaped(inputs, tmp_path, code_page, name, shown):
    arguments = ["fit", str(inputs / "model.nc"), "-o", str(tmp_path / f"{name}.nc")]
    result = CliRunner(charset=code_page).invoke(main, arguments, catch_exceptions=False)
    assert result.stdout == f"{tmp_path / shown}.nc\n"
    assert (tmp_path / f"{name}.nc").exists()
