import unicodedata

import pandas as pd
import pytest

import xr_nscov as ns


def test_bad_sites(long, sites, write):
    with pytest.raises(ValueError, match=r"'007'.*Keep one row"):
        ns.read_stations(write(long), sites=pd.concat([sites, sites[:1].assign(lon=-90)]))
    with pytest.raises(ValueError, match="None of '007'"):
        ns.read_stations(write(long), sites=sites.assign(station=list("vwxyz")))


def test_accents_stored_apart(long, sites, write, check):
    apart = sites.assign(station=[unicodedata.normalize("NFD", label) for label in sites.station])
    check(ns.read_stations(write(long), sites=apart))
