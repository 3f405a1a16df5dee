"""Files for other programs."""

from xr_nscov.export.cf import write_netcdf, write_zarr
from xr_nscov.export.geotiff import write_geotiffs
from xr_nscov.export.tables import write_csv, write_geopackage

__all__ = ["write_csv", "write_geopackage", "write_geotiffs", "write_netcdf", "write_zarr"]
