"""The names that agencies and spreadsheets give to columns, in several languages.

Names are compared without case, accents or punctuation. In a tuple, the first set that a file has a column
from wins. A name is only a clue: `roles`, `time_columns` and `repeats` also look at what a column holds.
"""

import unicodedata

from xr_nscov.stations import names


def spelt(name: str) -> str:
    """Write a name as it is compared.

    >>> spelt("Année de mesure")
    'anneedemesure'
    """
    return names.plain(unicodedata.normalize("NFKD", name))


def _names(text: str) -> set[str]:
    return set(map(spelt, text.split()))


# Places.
FILE_LONGITUDE = (
    names.LONGITUDE,
    _names("geolaenge geogrlaenge declongva longitudemeasure longitud londd londeg decimallongitude"),
    _names("längengrad laengengrad geogrlänge lengtegraad longitudine lengdegrad długośćgeograficzna boylam"),
    _names("долгота 经度 經度 経度 경도"),
)
FILE_LATITUDE = (
    names.LATITUDE,
    _names("geobreite geogrbreite declatva latitudemeasure latitud latdd latdeg decimallatitude"),
    _names("breitengrad breedtegraad latitudine breddegrad szerokośćgeograficzna enlem"),
    _names("широта 纬度 緯度 위도"),
)
ELEVATION = _names("elevation elevationm elev altitude alt alti altitud stationshoehe")

# Stations.
FILE_STATION = (
    _names("samplingpoint samplingpointid"),
    _names("stationid stationsid siteid stid"),
    _names("stationcode sitecode stationno siteno stationnumber locationid monitoringlocationidentifier"),
    names.STATION | {"stn"},
    _names("monitorid sensorid gaugeid wellid"),
)
STATION_PARTS = ({"statecode"}, {"countycode"}, {"sitenum", "sitenumber"})
STATION_PART_DIGITS = (2, 3, 4)
STATION_NAME = (
    _names("stationname stationsname sitename localsitename airqualitystationname"),
    {"name"},
    _names("nom nomusuel nombre nome naam navn namn nazwa название 站名 名称"),
)
# Words within a name, as in 'Collector ID' or 'NUM_POSTE', that mark an identifier.
ID_WORDS = _names(
    "id ident identifier identifiant identificador indicativo code cod codigo codice kod kode key num number numero "
    "numer nummer nr no wmo wban icao код индекс номер 站号 区站号 编号 站点编号 地点番号"
)
ROW_NUMBER = _names("row rowid ogcfid gid")
IN_USE_SINCE = {"vondatum"}

# Times.
FILE_TIME = (
    names.TIME,
    _names("messdatum yyyymmdd datum fecha day month sampledate activitystartdate"),
    _names("aaaammjj jjjjmmtt yyyymm aaaamm jjjjmm yearmonth dato tarih дата 日期 时间 時間 年月日 일시"),
)
START = _names("start startdate datestart starttime dateon datetimebegin messdatumbeginn")
END = _names("end enddate dateend endtime dateoff datetimeend messdatumende")
UNIVERSAL_TIME = ({"dategmt", "dateutc"}, {"timegmt", "timeutc"})
CALENDAR = {
    "year": _names("year yr yyyy jahr année aaaa año anno jaar rok yıl год 年 年份"),
    "month": _names("month mon mo monat mois mes mese maand miesiąc měsíc månad måned месяц 月 月份"),
    "day": _names("day dy dd tag jour día giorno dag dzień gün день 日"),
    "day of year": _names("doy dayofyear yday"),
    "hour": _names("hour hr hh stunde heure hora uur godzina hodina timme saat час 时 時 小时"),
    "minute": _names("minute minuto minuut minuta 分"),
}
CLOCK = _names("time timelocal hhmm uhrzeit zeit sampletime starttime tijd время 时间 時刻") | CALENDAR["hour"]
ZONE = _names("timezone tz tzcd utcoffset gmtoffset zeitzone fuseau fuseauhoraire zonahoraria fuso tijdzone 时区")

# Readings.
VALUE = _names(
    "value datavalue arithmeticmean samplemeasurement concentration resultmeasurevalue airpollutionlevel "
    "wert messwert valeur valor valore waarde wartość значение"
)
VALUE_PATTERN = r"daily(mean|max).+concentration"
UNITS = _names("unit units unitsofmeasure unitofmeasurement unitofairpollutionlevel einheit unité unidad eenheid")
QUANTITY = (
    _names("parametername parameter pollutant airpollutant element variable characteristicname"),
    {"parametercode"},
)
AVERAGING = {"aggtype", "averagingtime"}
DETECTION_LIMIT = _names(
    "detectionlimit limitofdetection nachweisgrenze limitededétection límitededetección detectiegrens"
)
# Columns that put '<' beside a censored reading.
SIGN_PATTERN = r"remark|qualifier|sign$|symbol|operator|censor|vorzeichen"
# Numbers that describe a reading, and are never the reading.
ANCILLARY_PATTERN = r"poc|fid|objectid|index|unnamed\d+|qn\d*|qc|quality|verification|.*(flags?|attributes|code)"

# What a file says of a reading's quality.
VALIDITY = {"validity"}
FLAG_PATTERN = (
    r"q|q[ac]|qaqc|attributes|status|(q|q[ac]|quality|status|data)?flags?|valid[aeo]?|valid(ite|ez|ity)|gultig(keit)?"
    r"|(data|code)?(qualit(y|e|at|a)|qualidade|calidad|kwaliteit|kvalitet|jakosc)(code)?|q[ac]code"
)
# Part of the name of a column that holds flags only if its cells bear that out.
FLAG_HINT_PATTERN = r"valid|flag|qc|[qk][uvw]alit|calidad|remark|comment|bemerk|^(notes?|stato|estado|etat)$"
NOTES_PATTERN = r"remark|remarque|[ck]omment|comentar|bemerk|opmerk|anmark|observacion|^not[ae]s?$"
# Names with a flag's stem that condemn nothing: a network, a step of review, and GHCN's flags of method and source.
NOT_FLAG_PATTERN = r"airqualit|(?<!in)validated|^[ms]flag$"
# Part of the name of a column that describes a station or a reading, and does not judge it.
DESCRIPTION_PATTERN = r"name|nombre|unit|einheit|metod|type|county|city|country|address|datum|season|day|weather|wind"
COMPLETENESS = _names("observationpercent percentcomplete completeness datacapture datacoverage verfügbarkeit")
EVENT = {"eventtype"}

# What tells apart repeats of one quantity, which are averaged: an instrument, a replicate or a version.
INSTRUMENT_PATTERN = (
    r"^poc$|instrument|sensor|monitor|device|sampler|analy[sz]|serial|channel|method|metodo|gerat|appareil|capteur"
    r"|equipo|repli[ck]|duplicat|sample(id|no|num|duration)|^lab|source|standard|eventtype|version|revis|change"
    r"|updat|modif|creat|retriev|download|import|ingest|publi[sc]|resulttime|flag|qualit|status|valid|verif"
)
# Those of them whose labels may as well name quantities, as a logger's channels do.
SENSOR_PATTERN = r"sensor|channel|capteur|instrument|device|monitor|gerat|appareil|equipo"
# What tells apart readings that are not repeats, as a column's name or as its cells.
QUANTITY_PATTERN = (
    r"param|variab|pollu|contamin|inquin|magnitud|grandeur|grandezza|messgr|[ck]omponent|species|analyte|substan"
    r"|stoff|datatype|statisti|depth|tiefe|profond|profund|diepte"
)
QUANTITY_LABELS = _names(
    "no no2 nox o3 so2 co co2 pm1 pm10 pm25 tmax tmin tavg tmean tx tn min max temp rh prcp rain rainfall "
    "temperature temperatur temperatura humidity humidité humedad umidità feuchte pressure pression presión pressione "
    "luftdruck precipitation precipitación precipitazione niederschlag wind windspeed vent viento vento "
    "ozone ozon ozono nitrogendioxide stickstoffdioxid dioxydedazote dióxidodenitrógeno biossidodiazoto "
    "am pm morning noon afternoon evening day night"
)
