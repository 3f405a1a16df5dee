"""Check a gridded model against monitors.

The "model" here is a stand-in: half of the ozone monitors kriged onto 100 km cells, and then made to read
20 ppb too high in the east. The other half of the monitors should find that fault.
"""

import xr_nscov as ns

ozone = ns.datasets.midwest_ozone().sel(time="1987-07").dropna("station", thresh=10)
source, monitors = ozone.isel(station=slice(0, None, 2)), ozone.isel(station=slice(1, None, 2))
cells = source.nscov.fit("stationary").krige(resolution=100_000, support="cell")["prediction"].compute()
cells = cells + 20 * (cells["x"] > 150_000)

model = cells.nscov.fit("stationary", support="cell")
check = model.check_monitors(monitors, measurement_error=8)

table = check[["coverage_by_station", "bias_by_station"]].to_dataframe()
table["side"] = ["east" if lon > -86 else "west" for lon in monitors["lon"].to_numpy()]
print(table.groupby("side").mean().round(2))
