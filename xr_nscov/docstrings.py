"""The one copy of each argument's help that several public calls share, filled into their docstrings at import.

A name can mean two things: ``time`` names a part of the data in a fit, and selects times in a prediction. So
the entries come in groups, and a call says with `documented` which groups it draws on.
"""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])

FITTING = """
method
    How to estimate the covariance: a method's name, or its options object, such as ``ns.Deformation(dimensions=3)``.
covariance
    An ``ns.Matern`` to use as it is, instead of estimating one.
mean
    ``"auto"`` gives each station a level and seasonal terms, and kriges those, if the record is long enough.
    ``"constant"`` estimates a constant at each time, as ordinary kriging does. ``"spline"`` adds B-splines in
    time to ``"auto"``, which follow each station's trend, and hold only within the record's span.
transform
    The scale on which the data are kriged: None, ``"sqrt"``, ``"log"``, or ``"auto"`` to choose by
    cross-validation. Results are on the data's own scale.
crs
    The projected CRS in which distances are measured; by default, an equal-area one fitted to the stations.
    For a network too wide for any flat map, distances are measured on the sphere, and this only lays out the maps.
seed
    Seeds the random choices, so that the same call gives the same result.
autoregressive
    Whether maps and predictions draw on a missing station's other times. ``fill_gaps`` always does.
outliers
    ``"auto"`` sets aside, with a warning, readings that the rest of the network contradicts, and widens the errors
    around the extremes that stay. ``"keep"`` uses every reading as given, as a fixed ``covariance`` always does.
solver
    ``"dense"`` is exact, and takes time with the cube of the stations. ``"vecchia"`` conditions on neighbours, and
    takes time in proportion to them. ``"auto"`` is dense up to 2,000 stations, and for what works only densely:
    ``autoregressive=True``, and the deformation, extension, point-variogram and eof methods. Dense stops at 5,000.
limits
    The quantity's physical range, such as ``(0, 100)``, with None for an open end. Readings at a limit are censored
    there, and no result lies outside it.
"""

STATION_DATA = """
covariates
    Names of coordinates, variables or columns that may help to predict: quantities or classes, fixed or varying in
    time, with or without gaps. Or a mapping of names to rasters (None for a column alone), which are sampled where the
    data have no value, and kept for the model's maps. Each counts as far as the stations bear it out.
categorical
    Names of covariates whose numbers stand for classes. Words and pandas categoricals are classes anyway.
measurement_error
    Known standard deviations, in the data's units, on top of the nugget: a number, a name, or a Series or
    DataArray indexed by station.
detection_limit
    A number, or the name of limits by station or by reading. A reading at or below its limit says only that the
    value was no higher. Those that ``ns.read_stations`` found, as in ``<0.5``, need no argument.
support
    ``"cell"`` takes a raster's values as averages over its cells. Polygons are always averages.
areas
    A raster or a table of polygons, whose averages are used together with the stations.
secondary
    Further networks by name, such as ``{"sensors": data}``: other instruments or other quantities, at stations, over
    polygons or on a raster. They are cokriged if they help, and results are of the first network's quantity.
value
    The variable or column that holds the readings. This and the next four are needed only where the data are
    ambiguous.
time
    The name of the dimension or column of times.
station
    The name of the dimension or column of station ids.
x
    The name of the longitudes or eastings.
y
    The name of the latitudes or northings.
duplicates
    ``"mean"`` averages repeats of a station and time, with a warning; ``"raise"`` refuses them.
"""

VALIDATION = """
folds
    How many groups of stations to hold out in turn, or a Series or DataArray of each station's group.
by
    ``"station"`` groups the stations at random, ``"block"`` into compact regions.
level
    The nominal coverage of the prediction intervals.
"""

BOOTSTRAP = """
resamples
    How many block-bootstrap resamples to draw; at least 19.
block
    How many time steps are drawn together. By default it follows the autocorrelation.
"""

PREDICTION = """
points
    A GeoDataFrame or GeoSeries of points, in any CRS.
polygons
    A GeoDataFrame or GeoSeries of polygons, in any CRS.
model
    A fitted model, from ``data.nscov.fit()`` or ``ns.load_model``.
time
    Selects times as ``.sel(time=...)`` does; by default, every time. One time leaves no time dimension.
period
    Averages the selected times over each period, as ``.resample(time=period)`` groups them: ``"MS"`` for
    months, ``"QS-DEC"`` for seasons, or ``"all"``.
statistic
    What to take of each period in place of its mean: ``"sum"``, ``"max"``, ``"min"``, ``ns.Highest(4)``,
    ``ns.Percentile(98)`` or ``ns.CountAbove(50)``. It is a statistic of the uncertain series, not of the predictions.
target
    ``"field"`` leaves out the nugget; ``"measurement"`` is what a new instrument would read.
quantiles
    Probabilities, such as ``[0.05, 0.95]``, which add ``quantiles`` along ``level``.
exceed
    Thresholds, which add ``exceedance``, the probability of a higher value, along ``threshold``.
covariates
    Maps the names of the model's covariates to rasters in any CRS, with a time dimension if they vary in time.
    Points and polygons may carry them as columns instead. Rasters that the fit was given need not be given again.
weights
    Weighs each polygon's mean by a raster in any CRS, such as one of population. It is a density, per m² unless its
    ``units`` name another area, as ``"people/km2"`` does. For counts per cell, pass ``ns.PerCell(raster)``.
"""

RASTER = """
resolution
    The side of a cell in metres; by default, a round number that gives about 500 cells a side.
like
    A template raster in any CRS, in place of ``resolution`` and ``bounds``.
bounds
    ``(xmin, ymin, xmax, ymax)`` in the units of the model's CRS, or features to cover. By default, the mask's
    extent, or else the stations'.
mask
    Polygons; cells whose centres lie outside them are NaN.
chunks
    Cells a side of dask's chunks, or sizes by dimension, such as ``{"time": 30, "y": 512, "x": 512}``.
support
    ``"point"`` predicts at the cells' centres, ``"cell"`` the means over the cells.
"""

NETWORK_DESIGN = """
region
    Polygons over which the kriging variance is averaged; by default, the stations' convex hull.
weights
    A raster of weight per unit area, ``ns.PerCell(raster)`` for counts per cell, or the column of ``region`` with
    each polygon's whole weight.
time
    Selects times as ``.sel(time=...)`` does. The network is the stations that report at any of them.
"""

PLOTTING = """
outlines
    Polygons or lines in any CRS, to draw over the map.
ax
    The matplotlib axes to draw on, as many as the picture has panels. By default, a new figure's.
result
    The Dataset that ``data.nscov.cross_validate()`` gives.
"""

_EVERYWHERE = """
path
    The file to write. An earlier one is replaced only once the new one is whole.
progress
    Whether to show a progress bar.
"""

_HEADING = "Parameters\n----------\n"
_NEXT_SECTION = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)


def documented(*groups: str) -> Callable[[Function], Function]:
    """Complete a function's Parameters section from groups of shared entries, in the order of its signature.

    The docstring's own entry for an argument comes first, then the first group that has one.
    """

    def fill(function: Function) -> Function:
        # Python's -OO strips docstrings.
        if function.__doc__ is None:
            return function
        summary, *sections = _NEXT_SECTION.split(inspect.cleandoc(function.__doc__))
        own = sections.pop(0).removeprefix(_HEADING) if sections and sections[0].startswith(_HEADING) else ""
        entries: dict[str, str] = {}
        for text in (own, *groups, _EVERYWHERE):
            entries = _entries(text) | entries
        parameters = [entries[name] for name in inspect.signature(function).parameters if name in entries]
        function.__doc__ = "".join([summary, _HEADING, *parameters, "\n", *sections])
        return function

    return fill


def _entries(text: str) -> dict[str, str]:
    """Split numpydoc entries, each a name and its indented lines."""
    return {match[1]: match[0] for match in re.finditer(r"^(\w+)\n(?: +.*\n)+", text, re.MULTILINE)}
