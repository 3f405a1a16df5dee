"""Files for other programs."""

from xr_nscov.io.csv import write_csv
from xr_nscov.io.geopackage import write_geopackage
from xr_nscov.io.geotiff import write_geotiffs
from xr_nscov.io.netcdf import write_netcdf
from xr_nscov.io.zarr import write_zarr

__all__ = ["write_csv", "write_geopackage", "write_geotiffs", "write_netcdf", "write_zarr"]
