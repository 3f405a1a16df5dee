import numpy as np
import pandas as pd
import pytest

import xr_nscov as ns


@pytest.mark.parametrize(
    ("header", "written", "meant"),
    [
        ("date", "Tue, 14 January 2020", "2020-01-14"),
        ("date", "Jan 2nd, 2020 12:30 AM", "2020-01-02 00:30"),
        ("date", "2020-01-31 24:00", "2020-02-01"),
        ("date", "2020013107", "2020-01-31 07:00"),
        ("MESS_DATUM", "20200131.0", "2020-01-31"),
        ("date", "202003", "2020-03-01"),
        ("date", "03/2020", "2020-03-01"),
        ("date", "03.2020", "2020-03-01"),
        ("date", "2020.10", "2020-10-01"),
        ("date", "2020M03", "2020-03-01"),
        ("date", "31/01/2020 07h30", "2020-01-31 07:30"),
        ("date", "31.1.2020 7.30", "2020-01-31 07:30"),
        ("date", "31/01/2020 7:30 p. m.", "2020-01-31 19:30"),
        ("date", "31JAN2020:07:30:00", "2020-01-31 07:30"),
        ("MESS_DATUM", "2020013107:30", "2020-01-31 07:30"),
        ("date", "2020-01-31T23:30:00.5-05:30", "2020-02-01 05:00:00.5"),
        ("date;time", "31.01.2020;7:05 pm", "2020-01-31 19:05"),
        ("date;hour", "20200131;7", "2020-01-31 07:00"),
        ("Day;Month;Year", "2;1;2020", "2020-01-02"),
        ("year;month;day;hour;minute", "2020;1;2;3;4", "2020-01-02 03:04"),
        ("year;doy", "2020;60", "2020-02-29"),
        ("year", "2020", "2020-01-01"),
        ("sampled", "2020-01-02", "2020-01-02"),
    ],
)
def test_spellings_of_time(series, header, written, meant):
    assert series([written], header=header).indexes["time"].tolist() == [pd.Timestamp(meant)]


def test_date_order(series):
    with pytest.raises(ValueError, match=r"2020-02-01 \(day first\).*date_order='dmy' or date_order='mdy'"):
        series(["01/02/2020", "03/02/2020"])
    assert series(["01/02/2020"], date_order="mdy").time.dt.day == 2
    with pytest.warns(ns.NscovWarning, match="two digits.*1999"):
        assert series(["01/02/99"], date_order="dmy").time.dt.month == 2
    with pytest.raises(ValueError, match="mix orders"):
        series(["13/01/2020", "01/14/2020"])


def test_numbers_as_times(series):
    assert series([10, 2], header="step").time.values.tolist() == [2, 10]
    assert series([2020.04, 2020.12, 2020.21]).time.values.tolist() == [2020.04, 2020.12, 2020.21]
    for count, kind in (43831, "spreadsheet"), (1577836800, "since 1970"):
        with pytest.warns(ns.NscovWarning, match=kind):
            assert series([count]).time == np.datetime64("2020-01-01")


def test_zoned_times_are_ordinary_times(long, write, check):
    found = ns.read_stations(write(long.assign(time=long.time.dt.strftime("%Y-%m-%dT02:00+02:00"))))
    check(found)
    assert found.time.dt.day[0] == 10


@pytest.mark.parametrize(
    ("header", "written", "meant"),
    [
        ("AAAAMMJJHH", "2021030107", "2021-03-01 07:00"),
        ("Aika", "202103010730", "2021-03-01 07:30"),
        ("Año;Mes;Día;Hora", "2021;3;1;7", "2021-03-01 07:00"),
        ("YYYY;MM;DD;hh;mm", "2021;3;1;7;30", "2021-03-01 07:30"),
        ("AAAAMM", "202103", "2021-03-01"),
        ("年;月;日", "2021;3;1", "2021-03-01"),
        ("観測日", "2021年3月1日", "2021-03-01"),
        ("Fecha", "1 de marzo de 2021", "2021-03-01"),
        ("Jour;Heure", "1 août 2021;7h30", "2021-08-01 07:30"),
    ],
)
def test_times_in_other_languages(series, header, written, meant):
    assert series([written], header=header).indexes["time"].tolist() == [pd.Timestamp(meant)]
