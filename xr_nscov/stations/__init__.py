"""Station data in one checked form, whatever form they came in."""

from xr_nscov.stations.convert import as_network, as_readings
from xr_nscov.stations.network import (
    MAX_DENSE_STATIONS,
    MAX_STATION_TIMES,
    MAX_STATIONS,
    MIN_STATIONS,
    Network,
    check_dense_size,
    check_fittable,
    usable_stations,
    working_stations,
)

__all__ = [
    "MAX_DENSE_STATIONS",
    "MAX_STATIONS",
    "MAX_STATION_TIMES",
    "MIN_STATIONS",
    "Network",
    "as_network",
    "as_readings",
    "check_dense_size",
    "check_fittable",
    "usable_stations",
    "working_stations",
]
