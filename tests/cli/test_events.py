import json
import signal
from pathlib import Path

import pandas as pd
import pytest

import xr_nscov as ns


def events(result, kind):
    return [each for each in map(json.loads, result.stderr.splitlines()) if each["event"] == kind]


def stages(result):
    counts = {}
    for each in events(result, "progress"):
        counts.setdefault(each["stage"], []).append((each["done"], each["total"]))
    return counts


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("map pm25.csv --method stationary --resolution 50000 --screening s.csv", ["Reading", "Fitting", "Writing"]),
        ("validate model.nc --folds 2 -o scores.csv", ["Folds"]),
        ("predict pm25.csv pm25.csv --model model.nc", ["Reading", "Conditioning", "Predicting", "Writing"]),
    ],
)
def test_each_stage_runs_from_nothing_to_all_and_each_file_is_named(nscov, line, expected):
    before = set(Path.cwd().rglob("*.*"))
    result = nscov(f"{line} --progress json")
    assert list(stages(result)) == expected
    for counts in stages(result).values():
        assert counts == sorted(counts)
        assert (counts[0][0], counts[-1][0]) == (0, counts[-1][1])
    written = {each for each in Path.cwd().rglob("*.*") if each.suffix in (".tif", ".gpkg", ".csv")} - before
    assert {Path(each["path"]) for each in events(result, "output")} == written


def test_quiet_leaves_warnings_and_outputs(nscov, monkeypatch):
    monkeypatch.setenv("NSCOV_PROGRESS", "json")
    pd.DataFrame({"lon": [-60], "lat": [40]}).to_csv("far.csv", index=False)
    result = nscov("predict model.nc far.csv -q")
    assert [json.loads(line)["event"] for line in result.stderr.splitlines()] == ["warning", "output"]


@pytest.mark.parametrize(("line", "status", "text"), [("map absent.csv", 1, "absent.csv"), ("map --nope", 2, "--nope")])
def test_errors_keep_their_exit_status(nscov, line, status, text):
    result = nscov(f"{line} --progress=json", succeeds=False)
    assert result.exit_code == status
    assert text in events(result, "error")[0]["text"]


@pytest.mark.parametrize(
    ("trouble", "text"), [(lambda: signal.raise_signal(signal.SIGTERM), "Cancelled"), (lambda: 1 / 0, "ZeroDivision")]
)
def test_a_command_that_is_cut_short_says_so_and_leaves_nothing(nscov, monkeypatch, trouble, text):
    monkeypatch.setattr("xr_nscov.cli.map.write_geotiffs", lambda *_, **__: trouble())
    before, handler = set(Path().rglob("*.*")), signal.getsignal(signal.SIGTERM)
    result = nscov("map model.nc --resolution 50000 --progress json", succeeds=False)
    assert text in events(result, "error")[0]["text"]
    assert (set(Path().rglob("*.*")), signal.getsignal(signal.SIGTERM)) == (before, handler)


@pytest.mark.slow
def test_a_sampler_tells_of_its_draws(nscov, monkeypatch):
    short = ns.BayesianDeformation(chains=2, draws=20, warmup=40)
    monkeypatch.setattr("xr_nscov.cli.source.as_method", lambda _: short)
    counts = stages(nscov("fit pm25.csv --progress json"))
    assert list(counts) == ["Reading", "Fitting", "Warming up", "Sampling"]
    assert counts["Sampling"][-1][0] == counts["Sampling"][-1][1] > counts["Warming up"][-1][0]
