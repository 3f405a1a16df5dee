"""A Bayesian deformation of a thinned ozone network, with intervals for its covariance. Needs the bayes extra."""

import arviz_stats
import geopandas as gpd

import xr_nscov as ns

ozone = ns.datasets.midwest_ozone().isel(station=slice(None, None, 10))
model = ozone.nscov.fit(ns.BayesianDeformation(chains=2, draws=700), transform=None)
print(model)
print(arviz_stats.summary(model.posterior, var_names=["range", "stretch_ratio"]))

cities = gpd.GeoSeries.from_xy([-87.6, -86.2], [41.9, 39.8], index=["Chicago", "Indianapolis"], crs="EPSG:4326")
limits = model.covariance(cities, quantiles=[0.05, 0.5, 0.95]).sel(point_a="Chicago", point_b="Indianapolis")
print("Covariance between the cities, ppb²:", limits.to_series().round(), sep="\n")
print(model.predict(cities, time="1987-06-18").to_dataframe())
