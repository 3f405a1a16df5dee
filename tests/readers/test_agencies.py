"""Each agency's full set of columns, with made-up rows."""

import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import xr_nscov as ns

AQS = (
    '"State Code","County Code","Site Num","Parameter Code","POC","Latitude","Longitude","Datum","Parameter Name",'
    '"Sample Duration","Pollutant Standard","Date Local","Units of Measure","Event Type","Observation Count",'
    '"Observation Percent","Arithmetic Mean","1st Max Value","1st Max Hour","AQI","Method Code","Method Name",'
    '"Local Site Name","Address","State Name","County Name","City Name","CBSA Name","Date of Last Change"\n'
)
WEB = (
    "Date,Source,Site ID,POC,Daily Mean PM2.5 Concentration,Units,Daily AQI Value,Local Site Name,Daily Obs Count,"
    "Percent Complete,AQS Parameter Code,AQS Parameter Description,Method Code,Method Description,CBSA Code,"
    "CBSA Name,State FIPS Code,State,County FIPS Code,County,Site Latitude,Site Longitude\n"
)
EPA_IDS = [f"06-037-000{number}" for number in range(5)]


def each_reading(clean):
    for number, station in enumerate(clean.transpose()):
        for time, value in station.to_series().items():
            yield number, float(station.lon), float(station.lat), time, value


def aqs_rows(clean, poc=1, name="Ozone", units="Parts per million"):
    return "".join(
        f'"06","037","{number:04}","44201",{poc},{lat},{lon},"NAD83","{name}","8-HR RUN AVG BEGIN HOUR",'
        f'"Ozone 8-hour 2015","{time:%Y-%m-%d}","{units}","None",17,100.0,{value},{value + 1},9,41,"087","UV",'
        f'"Site #{number}","1 Elm St, Ames","California","Los Angeles","Azusa","Los Angeles, CA","2021-05-01"\n'
        for number, lon, lat, time, value in each_reading(clean)
        if not np.isnan(value)
    )


def test_aqs_daily(clean, write, check, labels):
    ids = [f"06-037-000{number}" for number in range(5)]
    path = write(AQS + aqs_rows(clean - 1) + aqs_rows(clean + 1, poc=2))
    with pytest.warns(ns.NscovWarning, match="29 station-times"):
        found = ns.read_stations(path)
    check(found, ids=ids)
    assert labels(found) == {"units": "Parts per million", "long_name": "Ozone"}
    assert found.station_name.values[4] == "Site #4"
    with pytest.raises(ValueError, match="duplicates='mean'"):
        ns.read_stations(path, duplicates="raise")


def test_mixed_pollutants_and_units(clean, write, check):
    path = write(AQS + aqs_rows(clean) + aqs_rows(clean * 9, name="Sulfur dioxide", units="Parts per billion"))
    with pytest.raises(ValueError, match=r"'Ozone', 'Sulfur dioxide'.*value='Ozone'"):
        ns.read_stations(path)
    found = ns.read_stations(path, value="ozone")
    check(found, ids=found.station.values)
    lead = write(AQS + aqs_rows(clean * 2, name="Lead"), "lead.csv")
    check(ns.read_stations([path, lead], value="Lead"), clean * 2, found.station.values)
    with pytest.raises(ValueError, match="choose from 'Ozone', 'Sulfur dioxide'"):
        ns.read_stations(path, value="lead")
    with pytest.raises(ValueError, match="different units"):
        ns.read_stations(write(AQS + aqs_rows(clean[:3]) + aqs_rows(clean[3:], units="Parts per billion")))


def test_aqs_hours_are_universal(write):
    header = "State Code,County Code,Site Num,Latitude,Longitude,Date Local,Time Local,Date GMT,Time GMT"
    rows = "06,037,0001,34,-118,2020-01-01,21:00,2020-01-02,05:00,1,9\n"
    rows += "36,061,0001,41,-74,2020-01-02,00:00,2020-01-02,05:00,2,9\n"
    found = ns.read_stations(write(f"{header},Sample Measurement,MDL\n{rows}"))
    assert found.values.tolist() == [[1, 2]]
    assert found.indexes["time"][0] == pd.Timestamp("2020-01-02 05:00")


@pytest.mark.parametrize("header", [WEB, WEB.upper().replace("SITE L", "SITE_L")])
def test_aqs_web_download(clean, write, check, header, labels):
    rows = "".join(
        f"{time:%m/%d/%Y},AQS,06037000{number},1,{value},ug/m3 LC,50,Azusa,1,100.0,{88101 + 401 * (number % 2)},"
        f'Kind {number % 2},170,Monitor,31080,"Los Angeles, CA",06,California,037,Los Angeles,{lat},{lon}\n'
        for number, lon, lat, time, value in each_reading(clean)
    )
    found = ns.read_stations(write(header + rows))
    check(found, ids=[f"06037000{number}" for number in range(5)])
    assert labels(found) == {"units": "ug/m3 LC"}


def test_castnet(clean, write, check):
    ids = ["MCK131", "MCK231", "ALH157", "BVL130", "VIN140"]
    weekly = clean.assign_coords(time=pd.date_range("2020-01-07", periods=6, freq="7D"))
    weekly = weekly.assign_coords(lon=weekly.lon[[0, 0, 2, 3, 4]].variable, lat=weekly.lat[[0, 0, 2, 3, 4]].variable)
    text = "SITE_ID,TYPE,DATEON,DATEOFF,TSO4,TNO3,TNH4,CA,MG,NA,K,CL,NSO4,NHNO3,WSO2,WNO3,TOTAL_SO2,TOTAL_NO3\n"
    for number, _, _, time, value in each_reading(weekly):
        start = time + pd.Timedelta(hours=8 + number + 24 * (number == 3 and time.day == 21), minutes=time.day)
        dates = f"{start:%m/%d/%Y %H:%M:%S},{time + pd.Timedelta('7D 9h'):%m/%d/%Y %H:%M:%S}"
        text += f"{ids[number]},DRY,{dates},1,1,1,1,1,{value},1,1,1,1,1,,1,1\n"
    places = pd.DataFrame({"SITE_ID": ids, "SITE_NUM": 1, "LATITUDE": weekly.lat, "LONGITUDE": weekly.lon})
    with pytest.raises(ValueError, match=r"'TSO4'.*'NA'.*value='TSO4'"):
        ns.read_stations(write(text), sites=write(places, "sites.csv"))
    with pytest.warns(ns.NscovWarning, match="1 began"):
        check(ns.read_stations(write(text), sites=places, value="NA"), weekly, ids)


def test_ghcn(clean, write, check, labels):
    text = (
        '"STATION","NAME","LATITUDE","LONGITUDE","ELEVATION","DATE","PRCP","PRCP_ATTRIBUTES","TMAX","TMAX_ATTRIBUTES"\n'
    )
    for number, lon, lat, time, value in each_reading(clean.fillna(-9999)):
        height = 100 * number or -999.9
        text += f'"USC{number}","AMES {number}, IA US","{lat}","{lon}","{height}",'
        text += f'"{time:%Y-%m-%d}","  3",",,7","{value:8}",",,7"\n'
    with pytest.raises(ValueError, match="which of 'PRCP', 'TMAX' is the value"):
        ns.read_stations(write(text))
    with pytest.warns(ns.NscovWarning, match="-9999"):
        found = ns.read_stations(write(text), value="tmax")
    check(found, ids=[f"USC{number}" for number in range(5)])
    np.testing.assert_array_equal(found.elevation, [np.nan, 100, 200, 300, 400])
    assert (found.name, labels(found), found.station_name.values[1]) == ("TMAX", {}, "AMES 1, IA US")


def dwd_archives(clean, folder):
    header = "STATIONS_ID;MESS_DATUM;QN_3;  FX;  FM;QN_4; RSK;RSKF; SDK;SHK_TAG;  NM; VPM;  PM; TMK;"
    header += " UPM; TXK; TNK; TGK;eor\r\n"
    for number, station in enumerate(clean.fillna(-999).transpose(), 431):
        rows = "".join(
            f"{number:11};{time:%Y%m%d};   10;-999;-999;    3;   0.0;   0;-999;0;2.0;13.2;-999;"
            f"{value:7};67;19;10;-999;eor\r\n"
            for time, value in station.to_series().items()
        )
        history = (
            "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname\n"
            f"{number};50;40.5;-95.5;19480101;19991231;Alt\n"
            f"{number};48;{float(station.lat)};{float(station.lon)};20000101;        ;Neu\n"
        )
        with zipfile.ZipFile(folder / f"tageswerte_KL_00{number}_hist.zip", "w") as archive:
            archive.writestr(f"produkt_klima_tag_00{number}.txt", header + rows + "\x1a")
            archive.writestr(f"Metadaten_Geographie_00{number}.txt", history)
            archive.writestr("Metadaten_Parameter.txt", "Stations_ID;Von_Datum;Parameter;eor;\n1;19480101;TMK;eor;\n")
            archive.writestr("Metadaten_Parameter.html", "<html></html>")
    return folder / "*.zip"


def test_dwd(clean, tmp_path, write, check):
    names = ["Aach", "Bad Tölz", "Großenkneten", "Donaueschingen (Landeplatz)", "List auf Sylt"]
    listing = "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland Abgabe\r\n"
    listing += "----------- --------- --------- ------------- --------- --------- ------------ ---------- ------\r\n"
    for number, (name, lon, lat) in enumerate(zip(names, clean.lon.values, clean.lat.values, strict=True), 431):
        free = "Frei" * (number % 2)
        listing += (
            f"{number:05} 19480101 20240101 {number:14} {lat:11.4f} {lon:9.4f} {name:40} {'Bayern':40} {free:9}\r\n"
        )
    ids, archives = list(map(str, range(431, 436))), dwd_archives(clean, tmp_path)
    with pytest.warns(ns.NscovWarning, match="-999"):
        found = ns.read_stations(archives, sites=write(listing, "stations.txt", "latin-1"), value="TMK")
    check(found, ids=ids)
    assert found.station_name.values.tolist() == names
    assert found.elevation.values.tolist() == list(range(431, 436))
    with pytest.warns(ns.NscovWarning, match="-999"), pytest.warns(ns.NscovWarning, match="latest row"):
        check(ns.read_stations(archives, value="TMK"), ids=ids)


def test_eea(clean, tmp_path, check, labels):
    hourly = clean.assign_coords(time=pd.date_range("2020-01-01", periods=6, freq="h"))
    for number, station in enumerate(hourly.transpose()):
        times, values = station.indexes["time"], station.fillna(-999).values
        columns = {"Samplingpoint": f"IE/SPO.IE{number}_8", "Pollutant": 8, "Start": times}
        columns |= {"End": times + pd.Timedelta("1h"), "Value": [Decimal(f"{each:.18f}") for each in values]}
        columns |= {"Unit": "ug.m-3", "AggType": "hour", "Validity": np.where(values < 0, -1, 2), "Verification": 1}
        columns |= {"ResultTime": times[-1], "DataCapture": None, "FkObservationLog": "f0"}
        rows = pd.DataFrame(columns)
        rows = pd.concat([rows, rows[:1].assign(Value=Decimal(500), Validity=-99)], ignore_index=True)
        parquet.write_table(pa.Table.from_pandas(rows), tmp_path / f"SPO{number}.parquet")
    places = pd.DataFrame({"Sampling Point Id": [f"SPO.IE{number}_8" for number in range(5)]})
    places = places.assign(Longitude=clean.lon, Latitude=clean.lat, Altitude=5)
    with pytest.warns(ns.NscovWarning, match="6 readings with a validity below 1"):
        found = ns.read_stations(tmp_path / "*.parquet", sites=pd.concat([places, places]))
    check(found, hourly, "IE/" + places["Sampling Point Id"])
    assert labels(found) == {"units": "ug.m-3"}


@pytest.fixture
def epa(long):
    parts = {"State Code": "06", "County Code": "037", "Site Num": [f"{row % 5:04}" for row in long.index]}
    return long.drop(columns="station").assign(**parts, **{"Event Type": "Included"})


def test_ids_unpadded_by_a_spreadsheet(epa, write, check):
    resaved = epa[15:].astype({"State Code": int, "County Code": int, "Site Num": int})
    check(ns.read_stations([write(epa[:15]), write(resaved, "later.csv")]), ids=EPA_IDS)


def test_excluded_rows_count_only_where_they_stand_alone(epa, write, check):
    epa.loc[7, "Event Type"] = "Excluded"
    path = write(pd.concat([epa[:3].assign(ozone=1, **{"Event Type": "Concurred Events Excluded"}), epa]))
    with pytest.warns(ns.NscovWarning, match="3 duplicate readings with events excluded"):
        check(ns.read_stations(path), ids=EPA_IDS)
    with pytest.raises(ValueError, match="3 station-times"):
        ns.read_stations(path, duplicates="raise")
