"""Nonstationary kriging of station time series for xarray and geopandas."""
