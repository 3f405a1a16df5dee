import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xr_nscov as ns
from xr_nscov.readers import repeats


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("HH", str),
        ("Termin", str),
        ("เวลา", "{:02}:00".format),
        ("Aika", "{}00".format),
        ("Hora UTC", "{:02}00 UTC".format),
    ],
)
def test_an_hour_under_any_name(hourly, write, name, spell):
    found = ns.read_stations(write(hourly.assign(hour=hourly.hour.map(spell)).rename(columns={"hour": name})))
    assert_array_equal(found.time, hourly.index.unique())
    assert_array_equal(found.values.ravel(), hourly.value)


def test_an_hour_in_a_wide_table(hourly, write):
    wide = hourly.pivot(index=["date", "hour"], columns="station", values="value").rename_axis(["date", "Termin"])
    with pytest.warns(ns.NscovWarning, match="Left out 1 station .'Termin'"):
        assert ns.read_stations(write(wide.to_csv()), sites=hourly[["station", "lon", "lat"]][:3]).shape == (48, 3)


def test_numbers_that_may_be_hours_or_depths(hourly, write):
    path = write((some := hourly[hourly.hour.isin([7, 14, 21])]).rename(columns={"hour": "T"}))
    with pytest.raises(ValueError, match=r"time=\['date', 'T'\].*where='T=7'.*duplicates='mean'"):
        ns.read_stations(path)
    assert_array_equal(ns.read_stations(path, time=["date", "T"]).time, some.index.unique())
    assert_array_equal(ns.read_stations(path, where="T=7").values.ravel(), some.value[some.hour == 7])
    with pytest.warns(ns.NscovWarning, match="averaged"):
        assert ns.read_stations(path, duplicates="mean")[0, 0] == pytest.approx(some.value[:9:3].mean())


def test_a_time_given_without_its_hour(hourly, write):
    with pytest.raises(ValueError, match=r"time=\['date', 'hour'\]"):
        ns.read_stations(write(hourly), time="date")


@pytest.mark.parametrize(
    ("name", "labels", "factor"),
    [
        ("Suure", ["otsoni", "typpi"], 3),
        ("Sensor", ["NO2", "O3"], 1),
        ("Tiefe", ["0.5", "1.5"], 1),
        ("项目", [101, 205], 9),
    ],
)
@pytest.mark.parametrize("apart", [False, True])
def test_quantities_are_never_averaged(long, write, check, name, labels, factor, apart):
    parts = [long.assign(**{name: labels[0]}), long.assign(ozone=long.ozone * factor, **{name: labels[1]})]
    paths = [write(part, f"{n}.csv") for n, part in enumerate(parts)] if apart else write(pd.concat(parts))
    with pytest.raises(ValueError, match=f"where='{name}={labels[0]}'"):
        ns.read_stations(paths, value="ozone")
    check(ns.read_stations(paths, value="ozone", where={name: labels[0]}))


def test_a_quantity_is_picked_from_any_column(long, write, check):
    path = write(pd.concat([long.assign(Suure="otsoni"), long.assign(ozone=1, Suure="typpi")]))
    check(ns.read_stations(path, value="otsoni"))


@pytest.mark.parametrize(("name", "labels", "gap"), [("POC", [1, 2], 30), ("Laite", "AB", 2), ("装置", [1, 2], 2)])
def test_instruments_are_averaged(long, write, check, name, labels, gap):
    pairs = zip(labels, (-gap, gap), (11, 15), strict=True)
    rows = [long.assign(ozone=long.ozone + shift, **{name: label}, count=n + long.index) for label, shift, n in pairs]
    with pytest.warns(ns.NscovWarning) as warned:
        check(ns.read_stations(write(pd.concat(rows)), value="ozone"))
    assert "29 station-times" in str(warned[-1].message)


def test_a_calendar_under_any_names(hourly, write):
    times = hourly.index
    table = hourly.drop(columns=["date", "hour"]).assign(Vuosi=times.year, Kk=times.month, Pv=times.day, Klo=times.hour)
    assert_array_equal(ns.read_stations(write(table)).time, times.unique())


def test_spans_of_hours_are_not_offsets(hourly, write):
    spans = [f"{hour:02}:00-{hour + 1:02}:00" for hour in hourly.hour]
    assert_array_equal(ns.read_stations(write(hourly.assign(hour=spans))).time, hourly.index.unique())


def test_a_sample_of_the_repeats_shows_the_hour(hourly, write, monkeypatch):
    monkeypatch.setattr(repeats, "_SAMPLED_GROUPS", 4)
    assert ns.read_stations(write(hourly.rename(columns={"hour": "Termin"}))).shape == (48, 3)


def test_the_sample_reaches_the_last_repeats(long, write, monkeypatch):
    monkeypatch.setattr(repeats, "_SAMPLED_GROUPS", 10)
    table = pd.concat([long.assign(depth=5), long[:20].assign(depth=5), long[20:].assign(depth=50)])
    with pytest.raises(ValueError, match="differ in the column 'depth'"):
        ns.read_stations(write(table), value="ozone")


@pytest.mark.parametrize(("name", "one", "other"), [("sensor", "Ozone", "Humidity"), ("Termin", "morning", "evening")])
def test_labels_that_are_not_instruments(long, write, check, name, one, other):
    path = write(pd.concat([long.assign(**{name: one}), long.assign(**{name: other}, ozone=long.ozone + 0.1)]))
    with pytest.raises(ValueError, match=f"where='{name}={one}'"):
        ns.read_stations(path)
    check(ns.read_stations(path, where=f"{name}={one}"))


def test_dates_beside_their_year_and_month(hourly, write):
    table = hourly.assign(date=hourly.index.strftime("%Y-%m-%d"), Ano=2021, Mês=1)
    found = ns.read_stations(write(table.rename(columns={"date": "Data", "hour": "Hora"})))
    assert_array_equal(found.time, hourly.index.unique())


def test_two_downloads_that_overlap(long, write, check):
    with pytest.warns(ns.NscovWarning, match="averaged"):
        check(
            ns.read_stations(write(pd.concat([long.assign(Haettu="2021-01-05"), long[:2].assign(Haettu="2021-02-07")])))
        )


@pytest.mark.parametrize("names", [("Dag", "Månad", "År"), ("Pv", "Kk", "Vuosi"), ("Pv", "Kk", "Year")])
def test_a_calendar_that_ends_in_the_year(long, write, check, names):
    parts = dict(zip(names, (long.time.dt.day, 1, 2020), strict=True))
    check(ns.read_stations(write(long.drop(columns="time").assign(**parts)), value="ozone"))


def test_a_day_and_a_month_that_may_be_swapped(long, write, check, clean):
    path = write(long.assign(Pv=long.time.dt.day, Kk=1, Vuosi=2020).drop(columns="time")[:15])
    with pytest.raises(ValueError, match=r"time=\['Vuosi', 'Kk', 'Pv'\].*time=\['Vuosi', 'Pv', 'Kk'\]"):
        ns.read_stations(path, value="ozone")
    check(ns.read_stations(path, value="ozone", time=["Vuosi", "Kk", "Pv"]), clean[:3])


def test_a_month_is_offered_with_its_year(long, write):
    path = write(long.assign(Kk=long.time.dt.day - 9, Vuosi=2020).drop(columns="time"))
    with pytest.raises(ValueError, match=r"time=\['Vuosi', 'Kk'\]"):
        ns.read_stations(path, value="ozone")
    found = ns.read_stations(path, value="ozone", time=["Vuosi", "Kk"])
    assert_array_equal(found.time, pd.date_range("2020", periods=6, freq="MS"))


@pytest.mark.parametrize("other", [lambda ozone: ozone + 950, lambda ozone: 65 - ozone], ids=["level", "unrelated"])
def test_sensors_of_unknown_quantities(long, write, check, other):
    path = write(pd.concat([long.assign(sensor="otsoni"), long.assign(sensor="paine", ozone=other(long.ozone))]))
    with pytest.raises(ValueError, match=r"where='sensor=otsoni'.*duplicates='mean'"):
        ns.read_stations(path)
    check(ns.read_stations(path, where="sensor=otsoni"))


def test_channels_that_agree_are_averaged(long, write, check):
    rows = [long.assign(channel=label, ozone=long.ozone * gain) for label, gain in (("A", 0.8), ("B", 1.2))]
    with pytest.warns(ns.NscovWarning, match="averaged"):
        check(ns.read_stations(write(pd.concat(rows))))
