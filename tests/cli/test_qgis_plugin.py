"""The plugin's zip. tests/qgis_plugin runs it in QGIS."""

import ast
import configparser
import json
import re
import sys
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

import xr_nscov as ns
from xr_nscov.cli import main
from xr_nscov.methods import METHODS


@pytest.fixture
def files(nscov):
    assert nscov("qgis-plugin").stdout == "nscov-qgis.zip\n"
    with zipfile.ZipFile("nscov-qgis.zip") as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def test_the_zip_declares_a_provider_of_this_version_and_its_methods(files):
    metadata = configparser.ConfigParser()
    metadata.read_string(files["nscov/metadata.txt"])
    assert (metadata["general"]["version"], metadata["general"]["hasProcessingProvider"]) == (ns.__version__, "yes")
    assert json.loads(files["nscov/packed.json"])["choices"]["--method"] == [method.name for method in METHODS]


def test_the_plugin_needs_only_qgis_and_an_old_python(files):
    trees = [ast.parse(text, feature_version=(3, 8)) for name, text in files.items() if name.endswith(".py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    modules += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    assert {name.partition(".")[0] for name in modules} - sys.stdlib_module_names == {"qgis", "processing"}


def test_the_plugin_uses_only_flags_that_the_command_has(files):
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    used = set(re.findall(r"--[a-z][-a-z]*", "".join(text for name, text in files.items() if name.endswith(".py"))))
    assert "--mask" in used
    assert used <= flags


def test_only_a_zip_is_written_and_none_is_replaced_unasked(nscov):
    assert ".zip file" in nscov("qgis-plugin -o pm25.csv --overwrite", succeeds=False).stderr
    Path("mine.zip").write_text("mine")
    assert "--overwrite" in nscov("qgis-plugin -o mine.zip", succeeds=False).stderr
    nscov("qgis-plugin -o mine.zip --overwrite")
    assert zipfile.is_zipfile("mine.zip")


def test_validation_puts_each_stations_scores_at_its_place(nscov):
    for name in ("scores.csv", "scores.gpkg"):
        nscov(f"validate model.nc --folds 2 -o {name}")
    scores = gpd.read_file("scores.gpkg").set_index("station")
    assert list(scores["rmse"]) == pytest.approx(list(pd.read_csv("scores.csv")["rmse"]))
    assert scores.geom_equals(ns.load_model("model.nc").stations.geometry.loc[scores.index]).all()
