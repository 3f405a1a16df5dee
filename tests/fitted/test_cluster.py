import os
import threading
import warnings

import dask
import distributed
import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_array_equal

from xr_nscov import NscovWarning
from xr_nscov.estimation import mcmc
from xr_nscov.fitted.cluster import DaskCluster
from xr_nscov.fitted.fit import dask_workers
from xr_nscov.messages import warn
from xr_nscov.performance import on_threads, spread

SERIAL, THREADS = {"scheduler": "synchronous"}, {"scheduler": "threads", "num_workers": 2}


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def parallel(request):
    if request.param == "cluster":
        request.getfixturevalue("client")
        yield request.param
    else:
        with dask.config.set(THREADS):
            yield request.param


def test_pieces_come_back_in_order_from_other_workers(parallel):
    def work(shared, piece, power):
        return shared * piece**power, (os.getpid(), threading.get_ident())

    with dask_workers(), spread(work, 10, range(7)) as run:
        for power in (1, 2):
            values, places = zip(*run(power), strict=True)
            assert list(values) == [10 * piece**power for piece in range(7)]
    assert (os.getpid(), threading.get_ident()) not in places
    assert all((process == os.getpid()) == (parallel == "threads") for process, _ in places)


def test_a_cluster_is_sent_the_data_once_and_then_forgets_them(client):
    sendings = []

    class Counted:
        def __reduce__(self):
            sendings.append(1)
            return int, ()

    with dask_workers(), spread(lambda shared, piece, more: piece + more, Counted(), [1, 2, 3]) as run:
        run(0)
        at_first = len(sendings)
        assert [run(more) for more in (10, 20)] == [[11, 12, 13], [21, 22, 23]]
    assert len(sendings) == at_first > 0
    for _ in range(100):
        if not client.who_has():
            break
        client.submit(int, pure=False).result()
    assert not [key for key in client.who_has() if "Parcel" in key or "open_and_run" in key]


def test_a_piece_does_its_own_pieces_itself(parallel):
    def work(_, piece):
        with dask_workers(), spread(lambda *_: threading.get_ident(), None, range(4)) as run:
            return {*run(), *on_threads(lambda _: threading.get_ident(), range(4))} == {threading.get_ident()}

    with dask_workers(), spread(work, None, range(4)) as run:
        assert all(run())


def test_fits_that_fill_the_cluster_do_not_wait_for_it(client):
    def fit(number):
        with dask_workers(), spread(lambda shared, piece: shared + piece, number, range(3)) as run:
            return run()

    assert [each.result(timeout=60) for each in client.map(fit, [0, 10])] == [[0, 1, 2], [10, 11, 12]]


def test_warnings_and_errors_reach_the_caller(parallel):
    def work(_, piece, failing):
        if piece == failing:
            raise np.linalg.LinAlgError(f"piece {piece}")
        warn(f"piece {piece}")

    with dask_workers(), spread(work, None, range(4)) as run:
        with warnings.catch_warnings(action="ignore"), pytest.raises(np.linalg.LinAlgError, match="piece 0"):
            run(0)
        with pytest.warns(NscovWarning) as caught:
            run(None)
    assert [str(each.message) for each in caught] == [f"piece {piece}" for piece in range(4)]
    assert caught[0].filename == __file__


def test_a_call_after_a_failed_one_gets_its_own_outcomes(parallel):
    with dask_workers(), spread(lambda _, piece, shift: 12 // (piece + shift), None, range(4)) as run:
        with pytest.raises(ZeroDivisionError):
            run(0)
        assert run(1) == [12, 6, 4, 3]


@pytest.mark.slow
def test_a_lost_worker_is_sent_its_pieces_again(client, tmp_path):
    def work(marker, piece):
        if piece == 3 and not marker.exists():
            marker.touch()
            os._exit(1)
        return piece

    with dask_workers(), spread(work, tmp_path / "killed", range(4)) as run:
        assert run() == [0, 1, 2, 3]
    assert (tmp_path / "killed").exists()
    client.wait_for_workers(2)


def test_folds_give_the_same_scores_and_show_progress(parallel, data, capsys):
    options = {"method": "stationary", "transform": None, "folds": 3, "crs": synthetic.CRS}
    with dask.config.set(SERIAL):
        expected = data[:20].nscov.cross_validate(**options)
    xr.testing.assert_identical(data[:20].nscov.cross_validate(**options, progress=True), expected)
    assert "3/3" in capsys.readouterr().err


def chains(progress=False):
    sampling = {"chains": 3, "draws": 30, "warmup": 30, "progress": progress, "rng": np.random.default_rng(0)}
    with dask_workers():
        return mcmc.run_chains(
            lambda x: (-np.sum(np.cosh(x)), -np.sinh(x)), np.zeros(2), lambda _: {}, **sampling
        ).values


def test_chains_give_the_same_draws_and_show_progress(parallel, capsys):
    with dask.config.set(SERIAL):
        expected = chains()
    assert_array_equal(chains(progress=True), expected)
    assert not np.array_equal(expected[0], expected[1])
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_long_chains_give_the_same_draws_in_processes_of_their_own(monkeypatch):
    with dask.config.set(SERIAL):
        expected = chains()
    monkeypatch.setattr(mcmc, "_SECONDS_WORTH_PROCESSES", 0)
    monkeypatch.setattr(mcmc, "spread", None)
    with dask.config.set(THREADS):
        assert_array_equal(chains(), expected)


@pytest.mark.slow
def test_a_large_fit_and_its_realisations_are_the_same_on_any_workers(parallel, monkeypatch):
    data, held, holding = synthetic.network(stations=1500, times=2, gaps=0), [], DaskCluster.holding
    monkeypatch.setattr(DaskCluster, "holding", lambda *given: held.append(1) or holding(*given))

    def realisations():
        model = data.nscov.fit("stationary", solver="vecchia", transform=None, crs=synthetic.CRS)
        return model.simulate(resolution=20_000, chunks=12, realisations=2).compute()

    with dask.config.set(SERIAL):
        expected = realisations()
    xr.testing.assert_equal(realisations(), expected)
    assert bool(held) == (parallel == "cluster")
