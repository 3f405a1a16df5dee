"""``.nscov`` on xarray objects."""

from os import PathLike
from pathlib import Path
from typing import NoReturn

import xarray as xr

from xr_nscov.accessors.stations import StationAccessor
from xr_nscov.io import write_geotiffs


@xr.register_dataarray_accessor("nscov")
@xr.register_dataset_accessor("nscov")
class XarrayAccessor(StationAccessor):
    """Fitting on station data, and export of maps."""

    def to_geotiff(self, folder: str | PathLike[str], *, progress: bool = False) -> list[Path]:
        """Stream maps into a folder, a GeoTIFF and a QGIS style for each quantity and a band for each time.

        Files from an earlier call are replaced only once all the new ones are whole.

        Returns
        -------
        list of Path
            The GeoTIFFs.
        """
        maps = self._data
        if isinstance(maps, xr.DataArray):
            maps = maps.to_dataset(name=maps.name or "values")
        return write_geotiffs(maps, folder, progress=progress)

    def block_average(self, *_: object, **__: object) -> NoReturn:
        """Refuse: a raster does not hold what the standard error of an area's mean needs."""
        raise TypeError(
            "A raster cannot be averaged with a right standard error, as it does not record how its cells' errors "
            "go together. Use model.block_average(polygons), or polygons.nscov.block_average(model)."
        )
