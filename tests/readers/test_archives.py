import pytest

import xr_nscov as ns


def test_missing_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\*\.csv"):
        ns.read_stations(tmp_path / "none*.csv")
    with pytest.raises(IsADirectoryError):
        ns.read_stations(tmp_path)
