"""Real example data, shipped with the package."""

from xr_nscov.datasets.examples import colorado_elevation, colorado_tmax, midwest_ozone, us_states

__all__ = ["colorado_elevation", "colorado_tmax", "midwest_ozone", "us_states"]
