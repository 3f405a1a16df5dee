"""The caller's raster of weights, checked: a density or counts per cell, and the units of its sums."""

import re
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.geo.grid import Grid
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.rasters import check_raster, raster_grid
from xr_nscov.messages import warn

# The areas that a density may be given for, in m². Each is written as "per <area>", "/<area>" or with a negative power.
_PER = r"(?:/|\bper\b) *"
_SQUARE = rf"{_PER}(?:(?:sq\.?|square) *(?:{{0}})|(?:{{0}})(?:\^|\*\*)?[2²])|\b(?:{{0}})(?:(?:\^|\*\*)?-2|⁻²)"
_AREAS = {
    _SQUARE.format("km|kilomet(?:er|re)s?"): 1e6,
    _SQUARE.format("m|met(?:er|re)s?"): 1.0,
    _SQUARE.format("mi|miles?"): 1609.344**2,
    rf"{_PER}(?:ha|hectare)|\bha(?:(?:\^|\*\*)?-1|⁻¹)": 1e4,
}
_COUNTS = re.compile(r"people|persons?|inhabitants|counts?|.*\b(cell|pixel)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class PerCell:
    """Marks a raster of ``weights`` as holding a count in each cell, such as its people, rather than a density.

    Parameters
    ----------
    raster
        The counts, in any CRS. A polygon that covers part of a cell gets that part of its count.

    Examples
    --------
    >>> import xarray as xr
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone()
    >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
    >>> illinois = ns.datasets.us_states().set_index("code").loc[["IL"]]
    >>> cells = {"lat": range(36, 44), "lon": range(-92, -86)}
    >>> people = xr.DataArray(0, cells, ("lat", "lon")).rio.write_crs("EPSG:4326")
    >>> people.loc[40, -89] = 50_000
    >>> round(model.block_average(illinois, time="1987-06-18", weights=ns.PerCell(people))["weight"].item())
    50000
    """

    raster: xr.DataArray


RasterWeights: TypeAlias = xr.DataArray | PerCell


@dataclass(frozen=True, eq=False)
class WeightRaster:
    """Checked weights.

    Attributes
    ----------
    values, grid
        The lazy (y, x) values, NaN where there are no data, and their cells.
    unit_area
        The m² that a value is given for, or None if that is its cell.
    units
        Those of a sum of the weights; empty for a plain number.
    name
        What the raster calls its quantity.
    """

    values: xr.DataArray
    grid: Grid
    unit_area: float | None
    units: str
    name: str

    @classmethod
    def of(cls, weights: RasterWeights) -> Self:
        """Check all but the values, which are read only where they are needed."""
        given = weights.raster if isinstance(weights, PerCell) else weights
        raster = check_raster("weights", given, "raster of weights")
        if raster.sizes.get("time", 1) > 1:
            raise ValueError(f"The weights have {raster.sizes['time']} times. Pick one, or take .mean('time').")
        unit_area, units = _units(str(raster.attrs.get("units", "")).strip(), isinstance(weights, PerCell))
        name = str(raster.attrs.get("long_name") or given.name or "a raster")
        values = raster.isel(time=0, missing_dims="ignore")
        return cls(values, raster_grid(raster, "raster of weights"), unit_area, units, name)

    @property
    def description(self) -> str:
        """What the weights are and how they were taken, for a result's attributes."""
        return f"{self.name}, " + ("per cell" if self.unit_area is None else f"per {self.unit_area:.10g} m2")

    def weight_of_unit_cell(self, x: Floats, y: Floats) -> Floats:
        """Give the weight of a whole cell whose value is one, with the areal scale at places in the raster's CRS."""
        if self.unit_area is None:
            return np.ones(len(x))
        crs, cell = self.grid.crs, abs(self.grid.transform.determinant)
        unit = crs.axis_info[0].unit_conversion_factor
        if crs.is_geographic:
            ellipsoid = crs.get_geod()
            assert ellipsoid is not None
            # The radii of curvature along the meridian and of the parallel, multiplied (Snyder 1987, chapter 4).
            scale = ellipsoid.b**2 * np.cos(y * unit) / (1 - ellipsoid.es * np.sin(y * unit) ** 2) ** 2
        else:
            scale = 1 / Plane(crs).areal_scale(np.column_stack([x, y]) * unit)
            # It cannot be measured within some metres of the edge of a world map.
            scale[np.isnan(scale)] = np.nanmedian(scale)
        return scale * cell * unit**2 / self.unit_area


def check_values(values: Floats) -> None:
    """Refuse weights that are negative or infinite."""
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"Weights must be finite and not negative, but the raster has {values[wrong].min():g} in the polygons. "
            "If that marks missing data, make it the file's nodata value, or use .where(weights >= 0)."
        )


def density_units(units: str) -> tuple[float, str] | None:
    """Split a density's units into the m² that it is given for and what is counted; None if they name no area.

    >>> [density_units(each) for each in ("people/km2", "kg ha-1", "1/m2", "%")]
    [(1000000.0, 'people'), (10000.0, 'kg'), (1.0, ''), None]
    """
    for pattern, area in _AREAS.items():
        if density := re.fullmatch(rf"(?:1|(.*?))[ .*]*(?:{pattern})", units.strip(), re.IGNORECASE):
            return area, density[1] or ""
    return None


def _units(units: str, per_cell: bool) -> tuple[float | None, str]:
    """Give the area that a value is for, and the units of a sum. A density that names no area is per m²."""
    density = density_units(units)
    if per_cell and density:
        raise ValueError(
            f"The weights are said to be counts per cell, but their units are those of a density, {units!r}. "
            "Leave out ns.PerCell, or mend the units."
        )
    if per_cell:
        return None, re.sub(rf"^1$| *{_PER}(grid )?(cell|pixel)$", "", units)
    if _COUNTS.fullmatch(units):
        warn(f"The weights are taken as a density, but their units are {units!r}. For counts per cell, use ns.PerCell.")
    return density or (1.0, "m2" if units in ("", "1") else f"{units} m2")
