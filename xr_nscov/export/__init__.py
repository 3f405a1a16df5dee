"""Files for other programs."""

from xr_nscov.export.csv import write_csv
from xr_nscov.export.geotiff import write_geotiffs
from xr_nscov.export.netcdf import write_netcdf
from xr_nscov.export.tables import write_geopackage
from xr_nscov.export.zarr import write_zarr

__all__ = ["write_csv", "write_geopackage", "write_geotiffs", "write_netcdf", "write_zarr"]
