"""``.nscov`` on xarray objects."""

from os import PathLike
from pathlib import Path
from typing import NoReturn

import xarray as xr

from xr_nscov.accessors.stations import StationAccessor
from xr_nscov.export import write_geotiffs, write_netcdf, write_zarr


@xr.register_dataarray_accessor("nscov")
@xr.register_dataset_accessor("nscov")
class XarrayAccessor(StationAccessor):
    """Fitting on station data, and export of results."""

    def to_geotiff(self, folder: str | PathLike[str], *, cog: bool = False, progress: bool = False) -> list[Path]:
        """Stream maps into a folder, a GeoTIFF and a QGIS style for each quantity and a band for each time.

        Files from an earlier call are replaced only once all the new ones are whole.
        ``cog=True`` makes them Cloud Optimized GeoTIFFs, to be read over the web.

        Returns
        -------
        list of Path
            The GeoTIFFs.
        """
        return write_geotiffs(self._dataset(), folder, cog=cog, progress=progress)

    def to_netcdf(self, path: str | PathLike[str], *, progress: bool = False) -> Path:
        """Stream a result into a compressed CF NetCDF file that keeps its CRS, and return the path.

        An earlier file is replaced only once the new one is whole. Times with a zone are stored in UTC.
        """
        return write_netcdf(self._dataset(), path, progress=progress)

    def to_zarr(self, path: str | PathLike[str], *, progress: bool = False) -> Path:
        """Stream a result into a local Zarr store with the contents that `to_netcdf` gives, and return the path.

        An earlier store is replaced only once the new one is whole, and a folder of other files never is.
        """
        return write_zarr(self._dataset(), path, progress=progress)

    def block_average(self, *_: object, **__: object) -> NoReturn:
        """Refuse: a raster does not hold what the standard error of an area's mean needs."""
        raise TypeError(
            "A raster cannot be averaged with a right standard error, as it does not record how its cells' errors "
            "go together. Use model.block_average(polygons), or polygons.nscov.block_average(model)."
        )

    def _dataset(self) -> xr.Dataset:
        data = self._data
        return data.to_dataset(name=data.name or "values") if isinstance(data, xr.DataArray) else data
