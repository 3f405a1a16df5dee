"""Files for other programs."""

from xr_nscov.io.geotiff import write_geotiffs

__all__ = ["write_geotiffs"]
