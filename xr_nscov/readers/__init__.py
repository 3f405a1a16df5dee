"""Station files, as agencies and spreadsheets write them."""

from xr_nscov.readers.stations import read_stations

__all__ = ["read_stations"]
