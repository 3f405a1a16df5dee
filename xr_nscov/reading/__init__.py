"""Station files, as agencies and spreadsheets write them."""

from xr_nscov.reading.stations import read_stations

__all__ = ["read_stations"]
