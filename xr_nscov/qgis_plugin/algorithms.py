"""The algorithms, each a list of inputs and outputs. Users' models and scripts rely on the names in capitals."""

from .algorithm import Algorithm
from .inputs import (
    POINTS,
    POLYGONS,
    Choice,
    CovariateFields,
    CovariateRasters,
    Extent,
    Features,
    Field,
    File,
    Names,
    NewStations,
    Number,
    Options,
    PolygonField,
    Raster,
    SavedModel,
    Sources,
    Text,
)
from .outputs import Document, Map, Table

_SOURCE = (
    Features("INPUT", "Readings", help="Points, with a feature for each station and time."),
    Field("VALUE_FIELD", "Field of readings", "--value"),
    Field("STATION_FIELD", "Field of station ids", "--station"),
    Field("TIME_FIELD", "Field of times", "--time-column"),
    File("FILE", "Station file", help="In place of a layer: a CSV, workbook, NetCDF or zip, as the agency gave it."),
    SavedModel("MODEL", "Saved model", "--model", "From 'nscov fit'. With readings too, it is applied to those."),
)
_MODEL = (
    CovariateRasters(
        "COVARIATES", "Covariate rasters", "--covariate", "Such as elevation. Each takes its layer's name."
    ),
    Names("COVARIATE_NAMES", "Names of the covariate rasters", "", "In their order, with commas between.", True),
    Sources("SECONDARY", "Secondary sources", "--secondary", "Points or rasters of other instruments or quantities."),
    Features("SITES", "Sites", "--sites", "The stations' ids and places, for a file that lacks the places.", True),
    Choice("METHOD", "Method", "--method", "By default, the first.", True),
    Choice("TRANSFORM", "Transform", "--transform", "By default, it is cross-validated.", True),
    Text("LIMITS", "Physical limits", "--limits", "Such as 0,100; either end may be left out.", True),
    Choice("OUTLIERS", "Outliers", "--outliers", "By default, readings that the rest contradict are set aside.", True),
    Options("EXTRA", "Further options", "", "Any of the command's flags, such as --missing -99.5 --seed 1.", True),
)
# A raster of the same name must come after its field, as the command takes the last word on each covariate.
_COVARIATE_FIELDS = CovariateFields(
    "COVARIATE_FIELDS", "Covariate fields", "--covariate", "The places to predict at need them too.", True
)
_TIME = Text("TIME", "Time", "--time", "2020-07-31, 2020-07, 2020 or START/END. By default, every time.")
_RESULTS = (
    _TIME,
    Text("PERIOD", "Period", "--period", "Means over months (MS), seasons (QS-DEC), years (YS) or 'all' the times."),
    Number("EXCEED", "Threshold", "--exceed", "Adds the probability of a higher value."),
    Number("QUANTILE", "Quantile", "--quantile", "Adds a quantile, such as 0.95.", True),
    Text("STATISTIC", "Statistic of each period", "--statistic", "Such as sum, max, highest:4 or percentile:98.", True),
)
_TARGET = Choice("TARGET", "Target", "--target", "'measurement' adds a new instrument's noise to the errors.", True)
_WEIGHTS = (
    Raster("WEIGHTS", "Weights", "--weights", "Such as population."),
    Choice("WEIGHTS_PER", "Weights are per", "--weights-per", "By default, the area in the raster's units, or m2."),
)
_FOLDS = Number("FOLDS", "Folds", "--folds", "Groups of stations to hold out in turn.", default=5, whole=True)
_SET_ASIDE = Document("SCREENING", "Readings that were set aside", "set-aside.csv", "--screening")


def _inputs(*own: Text) -> tuple[Text, ...]:
    return (*_SOURCE, *own, _COVARIATE_FIELDS, *_MODEL)


class Maps(Algorithm):
    """``nscov map``."""

    subcommand, title, writes = "map", "Map", "maps"
    about = "Kriges maps and their standard errors, with a band for each time."
    inputs = _inputs(
        Features("MASK", "Mask", "--mask", "Cells outside these polygons are left empty.", geometry=POLYGONS),
        Number("RESOLUTION", "Cell size in metres", "--resolution", "By default, about 500 cells a side."),
        *_RESULTS,
        Extent("EXTENT", "Extent", "--bounds", "By default the mask's, or else the stations'.", True),
        Raster("LIKE", "Raster whose cells to copy", "--like", advanced=True),
        _TARGET,
    )
    documents = (
        Map("OUTPUT", "Prediction", "maps/prediction.tif"),
        Map("STD_ERROR", "Standard error", "maps/std_error.tif"),
        Map("EXCEEDANCE", "Probability above the threshold", "maps/exceedance*.tif", need="EXCEED"),
        Map("QUANTILE_MAP", "Quantile map", "maps/quantiles*.tif", need="QUANTILE"),
        _SET_ASIDE,
    )
    tables = (Table("STATIONS", "Stations", "maps/stations.gpkg", POINTS, ("mean",), optional=True),)


class Predict(Algorithm):
    """``nscov predict``."""

    subcommand, title, writes = "predict", "Values at points", "points.gpkg"
    about = "Kriges values and standard errors at points, such as homes or schools: a feature for each point and time."
    inputs = _inputs(Features("POINTS", "Points to predict at", required=True), *_RESULTS, _TARGET)
    documents = (_SET_ASIDE,)
    tables = (Table("OUTPUT", "Values at points", writes, POINTS, ("prediction",)),)


class Average(Algorithm):
    """``nscov average``."""

    subcommand, title, writes = "average", "Regional averages", "means.gpkg"
    about = "Kriges means and totals over polygons, with standard errors: a feature for each polygon and time."
    inputs = _inputs(Features("POLYGONS", "Regions", geometry=POLYGONS, required=True), *_RESULTS, *_WEIGHTS)
    documents = (_SET_ASIDE,)
    tables = (Table("OUTPUT", "Regional averages", writes, POLYGONS, ("prediction",)),)


class Validate(Algorithm):
    """``nscov validate``."""

    subcommand, title, writes = "validate", "Cross-validation", "scores.gpkg"
    about = "Scores predictions at held-out stations, and names suspect ones. The log has the network's scores."
    inputs = _inputs(
        _FOLDS,
        Choice("BY", "Hold out by", "--by", "Stations at random, which is the default, or blocks of them."),
        Choice("AGAINST", "Method to compare with", "--against"),
    )
    documents = (_SET_ASIDE,)
    tables = (Table("OUTPUT", "Scores by station", writes, POINTS, ("rmse",)),)
    prints_scores = True


class Report(Algorithm):
    """``nscov report``."""

    subcommand, title, writes = "report", "Report", "report.html"
    about = "Writes a page on which a reviewer can judge the network, the fit, cross-validation and the maps."
    inputs = _inputs(
        Features("POLYGONS", "Regions", "--polygons", "To average over, and to outline the maps.", geometry=POLYGONS),
        PolygonField("LABEL_FIELD", "Field of the regions' names", "--label"),
        Text("TITLE", "Title", "--title"),
        _TIME,
        _FOLDS,
    )
    documents = (Document("OUTPUT", "Report", writes), _SET_ASIDE)


class Design(Algorithm):
    """``nscov design``."""

    subcommand, title, writes = "design", "Network design", "design.gpkg"
    about = "Proposes new stations where they most reduce the kriging variance, or ranks the present ones."
    inputs = _inputs(
        NewStations("ADD", "New stations (0 ranks the present ones)", "--add", default=5, whole=True),
        Features("REGION", "Region", "--region", "By default, the stations' convex hull.", geometry=POLYGONS),
        Features("CANDIDATES", "Candidate places", "--candidates", "By default, a lattice in the region."),
        *_WEIGHTS,
        _TIME,
        Choice("CRITERION", "Criterion", "--criterion", "By default, the variance.", True),
    )
    documents = (_SET_ASIDE,)
    tables = (Table("OUTPUT", "Network design", writes, POINTS, ("order",)),)


ALGORITHMS = (Maps, Predict, Average, Validate, Report, Design)
