"""One clean table, written in seeded random ways, reads the same or is refused with the option that it needs."""

import csv
import gzip
import io
import os
import random
import warnings

import numpy as np
import pandas as pd
import pytest

import xr_nscov as ns

SEEDS = range(int(os.environ.get("NSCOV_READING_SEEDS", "18")))
DATES = {
    "%Y-%m-%d": None, "%Y%m%d": None, "%Y/%m/%d 00:00": None, "%Y-%m-%dT00:00:00": None, "%d %b %Y": None,
    "%B %d, %Y": None, "%d/%m/%Y": "dmy", "%d.%m.%Y": "dmy", "%m/%d/%Y": "mdy", "%m-%d-%Y 12:00 AM": "mdy",
}  # fmt: skip
HEADERS = {
    "station": ["station", "Site ID", "STATIONS_ID"],
    "time": ["time", "Date", "DATE_LOCAL", "MESS_DATUM", "sampled on"],
    "lon": ["lon", "Longitude (°E)", "SITE_LONGITUDE", "geoLaenge"],
    "lat": ["lat", "Latitude (°N)", "SITE_LATITUDE", "geoBreite"],
}


class Style:
    def __init__(self, seed):
        self.random = choose = random.Random(seed)
        self.separator, self.decimal = choose.choice(",;\t|"), choose.choice(".,")
        self.grouping = choose.choice(["", "", " ", "," if self.decimal == "." else "."])
        self.date, self.gap = choose.choice(list(DATES)), choose.choice(["", "NA", "NaN", "-", "#N/A"])

    def cell(self, value):
        if isinstance(value, pd.Timestamp):
            return value.strftime(self.date)
        if isinstance(value, str):
            return value
        marks = {ord(","): self.grouping, ord("."): self.decimal}
        return self.gap if np.isnan(value) else f"{value:,}".removesuffix(".0").translate(marks)

    def write(self, table, *, titled=True):
        choose = self.random
        pad, case = choose.choice(["", "", " "]), choose.choice([str, str.upper, str.lower])
        columns = choose.sample(list(table), table.shape[1])
        rows = [[case(choose.choice(HEADERS[name])) if name in HEADERS else name for name in columns]]
        rows += [[self.cell(value) for value in row] for row in table[columns].sample(frac=1, random_state=0).values]
        rows = [[pad + cell + pad for cell in row] for row in rows]
        rows.insert(choose.randrange(len(rows)), choose.choice([[], [""] * len(columns)]))
        if titled and choose.random() < 0.4:
            rows = [["Ozone, daily; 2020"], ["Exported", "2021-05-01"], [], *rows]
        quoting, end = choose.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), choose.choice(["\n", "\r\n", "\r"])
        csv.writer(text := io.StringIO(), delimiter=self.separator, quoting=quoting, lineterminator=end).writerows(rows)
        data = text.getvalue().encode(choose.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
        return gzip.compress(data) if choose.random() < 0.2 else data


@pytest.mark.parametrize("seed", SEEDS)
def test_any_spelling(clean, sites, write, check, seed):
    style = Style(seed)
    expected = (clean * style.random.choice([1, 100, -0.1])).round(style.random.choice([0, 2, 3]))
    expected = expected[: style.random.choice([3, 6])]
    table, layout = expected.to_dataframe().reset_index(), style.random.choice(["long", "sites", "wide"])
    if layout != "long":
        table = expected.to_pandas().reset_index() if layout == "wide" else table.drop(columns=["lon", "lat"])
    path = write(style.write(table))
    options = {} if layout == "long" else {"sites": write(Style(-seed).write(sites), "sites.txt")}
    while True:
        try:
            found = ns.read_stations(path, **options)
            break
        except ValueError as error:
            needed = {"decimal": style.decimal, "date_order": DATES[style.date]}
            needed = {name: value for name, value in needed.items() if f"{name}={value!r}" in str(error)}
            if not needed.keys() - options.keys():
                raise
            options |= needed
    assert found.shape == expected.shape
    check(found.sel(station=expected.station), expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_damage_is_never_a_crash_or_a_silent_change(clean, long, write, seed):
    """Damage within a cell can leave a valid file, so only the readings on whole lines must survive."""
    choose = random.Random(seed)
    data = long.assign(end_of_row="eor").to_csv(index=False, lineterminator="\n").encode()
    at = choose.randrange(len(data))
    junk = choose.choice([b'"', b",", b"\n", b"\0", b"\xff", b";", choose.randbytes(4)])
    cut = seed % 3 == 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ns.NscovWarning)
        try:
            found = ns.read_stations(write(data[:at] if cut else data[:at] + junk + data[at:]))
        except ValueError as error:
            if type(error) is not ValueError or not str(error).endswith("."):
                raise
            return
    rows = max(data[:at].count(b"\n") - 1, 0) if cut else len(long)
    intact = long[:rows].drop(index=data[:at].count(b"\n") - 1, errors="ignore").dropna()
    if at > data.index(b"\n") or not caught:
        readings = found.to_series().swaplevel()[list(zip(intact.station, intact.time, strict=True))]
        np.testing.assert_array_equal(readings, intact.ozone)
