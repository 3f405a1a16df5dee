import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xr_nscov


@pytest.fixture
def read_only_python(tmp_path):
    """Run code against a copy of the package where no cache can be made, beside it or in a home folder.

    Permissions would not stop root, so a file stands in the place of each such folder.
    """
    install, home = tmp_path / "install", tmp_path / "home"
    shutil.copytree(Path(xr_nscov.__file__).parent, install / "xr_nscov", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(install.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    home.touch()
    environment = {name: text for name, text in os.environ.items() if not name.startswith(("XDG_", "NUMBA_", "MPL"))}
    environment |= {"PYTHONPATH": str(install), "HOME": str(home), "LOCALAPPDATA": str(home)}

    def run(code, *arguments):
        command = [sys.executable, "-c", code, *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_a_read_only_install_with_no_home_imports(read_only_python, tmp_path):
    assert read_only_python("import xr_nscov.cli; print(xr_nscov.__file__)").stdout.startswith(str(tmp_path))


@pytest.mark.slow
def test_the_demo_runs_there_and_can_be_quiet(read_only_python, tmp_path, validate_geopackage):
    done = read_only_python("from xr_nscov.cli import main; main()", "demo", "-q")
    names = ["prediction.tif", "std_error.tif", "states.gpkg", "ozone.png"]
    assert done.stdout.splitlines() == [str(tmp_path / "nscov-demo" / name) for name in names]
    assert "Writing" not in done.stderr
    assert not list(tmp_path.rglob("*.nbi"))
    validate_geopackage(tmp_path / "nscov-demo" / "states.gpkg")
