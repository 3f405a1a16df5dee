"""The names that agencies and spreadsheets give to columns, in lower case with letters and digits only."""

from xr_nscov.stations.names import LATITUDE, LONGITUDE, STATION, TIME

# Files also go by these. In a tuple, the first set that a file has a column from wins.
FILE_LONGITUDE = (
    LONGITUDE,
    {"geolaenge", "geogrlaenge", "declongva", "longitudemeasure", "longitud", "londd", "londeg", "decimallongitude"},
)
FILE_LATITUDE = (
    LATITUDE,
    {"geobreite", "geogrbreite", "declatva", "latitudemeasure", "latitud", "latdd", "latdeg", "decimallatitude"},
)
FILE_STATION = (
    {"samplingpoint", "samplingpointid"},
    {"stationid", "stationsid", "siteid", "stid"},
    {"stationcode", "sitecode", "stationno", "siteno", "stationnumber", "locationid", "monitoringlocationidentifier"},
    STATION | {"stn"},
    {"monitorid", "sensorid", "gaugeid", "wellid"},
)
STATION_PARTS = ({"statecode"}, {"countycode"}, {"sitenum", "sitenumber"})
STATION_PART_DIGITS = (2, 3, 4)
STATION_NAME = ({"stationname", "stationsname", "sitename", "localsitename", "airqualitystationname"}, {"name"})
ELEVATION = {"elevation", "elevationm", "elev", "altitude", "alt", "stationshoehe"}
FILE_TIME = (TIME, {"messdatum", "yyyymmdd", "datum", "fecha", "day", "month", "sampledate", "activitystartdate"})
START = {"start", "startdate", "datestart", "starttime", "dateon", "datetimebegin", "messdatumbeginn"}
END = {"end", "enddate", "dateend", "endtime", "dateoff", "datetimeend", "messdatumende"}
CLOCK = {"time", "timelocal", "hour", "hr", "uhrzeit", "zeit", "hora", "sampletime", "starttime"}
UNIVERSAL_TIME = ({"dategmt", "dateutc"}, {"timegmt", "timeutc"})
CALENDAR = {
    "year": {"year", "yr", "yyyy", "jahr"},
    "month": {"month", "mon", "mo", "monat"},
    "day": {"day", "dy", "dd", "tag"},
    "day of year": {"doy", "dayofyear", "yday"},
    "hour": {"hour", "hr", "hh", "stunde"},
    "minute": {"minute"},
}
IN_USE_SINCE = {"vondatum"}
VALUE = {
    "value",
    "datavalue",
    "arithmeticmean",
    "samplemeasurement",
    "concentration",
    "resultmeasurevalue",
    "airpollutionlevel",
}
VALUE_PATTERN = r"daily(mean|max).+concentration"
UNITS = {"unit", "units", "unitsofmeasure", "unitofmeasurement", "einheit", "unitofairpollutionlevel"}
QUANTITY = (
    {"parametername", "parameter", "pollutant", "airpollutant", "element", "variable", "characteristicname"},
    {"parametercode"},
)
AVERAGING = {"aggtype", "averagingtime"}
VALIDITY = {"validity"}
EVENT = {"eventtype"}
# Numbers that describe a reading, and are never the reading.
ANCILLARY_PATTERN = r"poc|fid|objectid|index|unnamed\d+|qn\d*|qc|quality|verification|.*(flags?|attributes|code)"
DETECTION_LIMIT = {
    "detectionlimit",
    "limitofdetection",
    "nachweisgrenze",
    "limitededetection",
    "limitededeteccion",
    "detectiegrens",
}
# Columns that put '<' beside a censored reading.
SIGN_PATTERN = r"remark|qualifier|sign$|symbol|operator|censor|vorzeichen"
