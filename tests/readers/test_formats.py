import gzip
import io
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import xr_nscov as ns


def points(table, crs=4326):
    geometry = gpd.points_from_xy(table.lon, table.lat)
    return gpd.GeoDataFrame(table.drop(columns=["lon", "lat"]), geometry=geometry, crs=4326).to_crs(crs)


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def zipped_shapefile(table, path):
    points(table.astype({"time": str})).to_file(path.with_name("parts.shp"))
    path.write_bytes(zipped({f"layer/{part.name}": part.read_bytes() for part in path.parent.glob("parts.*")}))


WRITERS = {
    "a.csv.gz": lambda table, path: table.to_csv(path),
    "a.csv.xz": lambda table, path: table.to_csv(path, index=False),
    "a.zip": lambda table, path: path.write_bytes(zipped({"1.csv": table[:10].to_csv(), "2.csv": table[10:].to_csv()})),
    "a.xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "a.parquet": lambda table, path: table.astype({"station": "category"}).to_parquet(path),
    "geo.parquet": lambda table, path: points(table).to_parquet(path),
    "arrow.parquet": lambda table, path: points(table).to_parquet(path, geometry_encoding="geoarrow"),
    "a.gpkg": lambda table, path: points(table).to_file(path),
    "a.geojson": lambda table, path: points(table).to_file(path),
    "a.shp": lambda table, path: points(table.astype({"time": str})).to_file(path),
    "shp.zip": zipped_shapefile,
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_whole_and_cut_short(long, tmp_path, check, name):
    WRITERS[name](long, path := tmp_path / name)
    check(ns.read_stations(path))
    whole = (part := path.with_suffix(".dbf") if name == "a.shp" else path).read_bytes()
    for length in 0, 30, len(whole) // 2:
        part.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"damaged|empty|no column of readings"):
            ns.read_stations(path)


def test_several_files(long, sites, write, tmp_path, check):
    first = write(long[:10], "part[1].csv")
    second = write(gzip.compress(long[10:].rename(columns=str.upper).to_csv(sep=";", decimal=",").encode()), "part2.gz")
    for path in [first, second, first], tmp_path / "part*":
        check(ns.read_stations(path))
    with pytest.raises(ValueError, match="different quantities"):
        ns.read_stations([first, write(long.rename(columns={"ozone": "no2"}))])
    bare = long.drop(columns=["lon", "lat"]).to_csv(index=False)
    archive = zipped({"readings.csv": bare, "sites.csv": sites.to_csv(), "about.txt": "Ozone data.\n"})
    with pytest.warns(ns.NscovWarning, match="about"):
        check(ns.read_stations(write(archive, "all.zip")))


def test_sheets(long, sites, tmp_path, check):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Ozone"]}).to_excel(book, sheet_name="Notes", index=False)
        for title, scale in ("Raw", 2), ("Final", 1):
            long[["station", "time"]].assign(ozone=long.ozone * scale).to_excel(book, sheet_name=title, index=False)
        sites.to_excel(book, sheet_name="Sites", index=False)
    with pytest.raises(ValueError, match="'Raw', 'Final', as in sheet='Raw'"):
        ns.read_stations(path)
    check(ns.read_stations(path, sheet="final"))
    check(ns.read_stations(path, sheet="Final", sites=path))


def test_projected_coordinates(long, write, tmp_path):
    projected = points(long, 5070)
    table = long.drop(columns=["lon", "lat"]).assign(X=projected.geometry.x, Y=projected.geometry.y)
    with pytest.raises(ValueError, match=r"no CRS.*crs='EPSG"):
        ns.read_stations(write(table))
    projected.to_file(tmp_path / "a.gpkg")
    for found in ns.read_stations(write(table), crs=5070), ns.read_stations(tmp_path / "a.gpkg"):
        assert found.rio.crs == "EPSG:5070"
        np.testing.assert_array_equal(found.x, table.X[:5])


@pytest.mark.parametrize("crs", [4269, 5070])
def test_the_result_can_be_fitted(clean, long, sites, write, crs):
    places = points(sites.assign(Height=[5, 90, 20, 400, 7]), crs)
    table = long[["station", "time", "ozone"]].assign(wind=np.sin(np.arange(30)))
    found = ns.read_stations(write(table), sites=places, covariates=["height", "wind"])
    assert (found.height.dims, found.wind.dims) == (("station",), ("time", "station"))
    covariance = ns.Matern(sill=100, range=1e5, nugget=0)
    model = found.nscov.fit(covariance=covariance, mean="constant", transform=None, covariates="height")
    predicted = model.predict(places.rename(columns={"Height": "height"}), time="2020-01-10").prediction
    np.testing.assert_allclose(predicted.squeeze(), clean[0], atol=1e-3)


def test_wide_tables(clean, sites, write, check):
    wide = clean.to_pandas().assign(wind=np.arange(6.0))
    found = ns.read_stations(write(wide.to_csv(index_label="")), sites=points(sites), value="o3", covariates="wind")
    check(found)
    assert found.name == "o3"
    assert found.wind[:, 2].values.tolist() == list(range(6))
    with pytest.warns(ns.NscovWarning, match=r"Left out 1 station \('wind'\)"):
        check(ns.read_stations(write(wide.to_csv()), sites=sites.set_index("station")))
    with pytest.raises(ValueError, match=r"column '0120'.*'off'"):
        ns.read_stations(write(wide.drop(columns="wind").assign(**{"0120": "off"}).to_csv()), sites=sites)
    with pytest.raises(ValueError, match="sites="):
        ns.read_stations(write(wide.to_csv()))
    by_station = sites.join(clean.T.to_pandas().rename(columns=lambda time: f"{time:%Y-%m-%d}"), on="station")
    check(ns.read_stations(write(by_station)))
