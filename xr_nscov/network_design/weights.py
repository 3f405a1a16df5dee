"""The quadrature rule that averages the kriging variance over a region, under the caller's weights.

    ∫ w(s) σ²(s) ds ≈ Σᵢ Wᵢ σ²(sᵢ)

The region is cut into pieces. ``Wᵢ`` is the integral of the weight over one, and its node ``sᵢ`` is the centroid of
that weight, so the rule is exact for a variance that is linear within each piece.
"""

from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats
from xr_nscov.geo.quadrature import quadrature
from xr_nscov.geo.weighted_samples import weighted_samples
from xr_nscov.geo.weights import RasterWeights, WeightRaster
from xr_nscov.messages import listed, warn
from xr_nscov.network_design.region import DesignRegion

Weights: TypeAlias = RasterWeights | str | None

# The variance dips at every station, so it takes about six nodes from one station to the next to follow it.
_NODES_FOR_A_STATION = 32
# A small network can afford a finer rule than that.
_FEWEST_NODES = 2000
# Every node is kriged against every candidate, so this bounds the memory and time.
_MOST_NODES = 10_000
# Weights such as population are far rougher than the variance, so they are read at many more places than nodes.
_SAMPLES = 250_000


def weighted_nodes(design_region: DesignRegion, weights: Weights, new_stations: int = 0) -> tuple[Floats, Floats]:
    """Return the places of nodes, each at the centre of its piece's weight, and their weights."""
    if not isinstance(weights, Weights):
        raise TypeError(
            f"weights must be a raster or the name of a column of region, not {type(weights).__name__}. "
            "Open a file with rioxarray.open_rasterio(path)."
        )
    count = np.clip(_NODES_FOR_A_STATION * (design_region.stations + new_stations), _FEWEST_NODES, _MOST_NODES)
    rule = quadrature(design_region.outline, int(count))
    areas = rule.area / design_region.fitted.frame.plane.areal_scale(rule.xy)
    if weights is None:
        return rule.xy, areas

    if isinstance(weights, str):
        xy, node = rule.samples(int(np.ceil(np.sqrt(_SAMPLES / len(rule.pieces)))))
        areas = (areas / np.bincount(node))[node]
        xy, masses = _spread(design_region.shapes, _column(design_region, weights), xy, areas)
    else:
        xy, masses = _from_raster(design_region, WeightRaster.of(weights))
    node = KDTree(rule.xy).query(xy)[1]
    totals = np.bincount(node, masses).astype(float)
    if not (weighty := totals > 0).any():
        raise ValueError("The weights are zero or missing all over the region. Check their CRS and extent.")
    moments = np.column_stack([np.bincount(node, masses * coordinate) for coordinate in xy.T])
    return moments[weighty] / totals[weighty, None], totals[weighty]


def _from_raster(design_region: DesignRegion, raster: WeightRaster) -> tuple[Floats, Floats]:
    plane = design_region.fitted.frame.plane
    outline = shapely.transform(np.array([design_region.outline]), lambda xy: xy / plane.metres_per_unit)
    (sample,) = weighted_samples(raster, outline, plane.crs, np.array([_SAMPLES]), plane)
    if len(sample.weights) and sample.is_partial:
        percent = min(100 * (sample.outside + sample.nodata), 99)
        warn(f"The weights have no data for {percent:.2g}% of the region, which therefore counts for nothing.")
    return sample.xy, sample.weights


def _column(design_region: DesignRegion, name: str) -> Floats:
    polygons = design_region.polygons
    if not isinstance(polygons, gpd.GeoDataFrame):
        raise ValueError(f"weights={name!r} names a column, so region= must be a GeoDataFrame that has it.")
    numeric = [column for column, kind in polygons.dtypes.items() if pd.api.types.is_numeric_dtype(kind)]
    if name not in numeric:
        raise ValueError(f"The region has no numeric column {name!r} to weigh by; it has {listed(numeric) or 'none'}.")
    values = polygons[name].to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(
            f"The weight {name!r} is missing, infinite or negative for {listed(polygons.index[wrong])}. "
            "Set it to zero there, or leave those polygons out."
        )
    return values


def _spread(shapes: np.ndarray, totals: Floats, xy: Floats, areas: Floats) -> tuple[Floats, Floats]:
    """Share each polygon's total among the samples in it, or put it on one point of a polygon that they miss."""
    owner, sample = shapely.STRtree(shapely.points(xy)).query(shapes, predicate="intersects")
    sampled = np.bincount(owner, areas[sample], minlength=len(shapes))
    missed = sampled == 0
    masses = np.bincount(sample, totals[owner] * areas[sample] / sampled[owner], minlength=len(xy))
    inside = shapely.get_coordinates(shapely.point_on_surface(shapes[missed]))
    return np.vstack([xy, inside]), np.concatenate([masses, totals[missed]])
