import bz2

import geopandas as gpd
import pytest

import xr_nscov as ns


def test_missing_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\*\.csv"):
        ns.read_stations(tmp_path / "none*.csv")
    with pytest.raises(IsADirectoryError):
        ns.read_stations(tmp_path)


@pytest.mark.parametrize("level", [1, 9])
def test_bz2_at_any_level(long, write, check, level):
    check(ns.read_stations(write(bz2.compress(long.to_csv(index=False).encode(), level), "a.csv.bz2")))


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_odd_folders(long, tmp_path, check, suffix):
    points = gpd.points_from_xy(long.lon, long.lat)
    table = gpd.GeoDataFrame(long[["station", "ozone"]].assign(time=long.time.astype(str)), geometry=points, crs=4326)
    (tmp_path / "plain").mkdir()
    table.to_file(tmp_path / "plain" / f"a.{suffix}")
    check(ns.read_stations((tmp_path / "plain").rename(tmp_path / "new! [1]") / f"*.{suffix}"))
