import itertools
from contextlib import suppress
from pathlib import Path

import pytest

from xr_nscov.atomic import atomic_files, atomic_folder, atomic_path


def test_replaces_the_file_only_at_the_end(tmp_path):
    path = tmp_path / "model.nc"
    path.write_text("old")
    with atomic_path(str(path)) as temporary:
        assert (temporary.parent, temporary.name[0], temporary.suffix) == (tmp_path, ".", ".nc")
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_failure_leaves_the_earlier_file_alone(tmp_path, failure):
    def write():
        with atomic_path(path) as temporary:
            temporary.write_text("half")
            raise failure

    path = tmp_path / "model.nc"
    path.write_text("old")
    with pytest.raises(failure):
        write()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_permissions_are_ordinary_and_long_names_work(tmp_path):
    plain, path = tmp_path / "plain", tmp_path / ("n" * 250)
    plain.touch()
    with atomic_path(path) as temporary:
        temporary.touch()
    assert path.stat().st_mode == plain.stat().st_mode


def test_bad_paths(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"), atomic_path(tmp_path):
        pass
    with pytest.raises(FileNotFoundError, match="does not exist"), atomic_path(tmp_path / "no" / "a.nc"):
        pass


@pytest.mark.parametrize("interrupted_rename", [1, 2, None])
def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch, interrupted_rename):
    def rename(source, target):
        if next(renames) == interrupted_rename:
            raise KeyboardInterrupt
        source.replace(target)

    path, renames = tmp_path / "maps.zarr", itertools.count(1)
    path.mkdir()
    (path / "old").touch()
    monkeypatch.setattr(Path, "rename", rename)
    with suppress(KeyboardInterrupt), atomic_folder(path) as temporary:
        (temporary / "new").touch()
    assert sorted(tmp_path.rglob("*")) == [path, path / ("old" if interrupted_rename else "new")]


def texts(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_several(folder, meanwhile=lambda: None):
    with atomic_files(folder) as staging:
        for name in ("a.tif", "b.qml", "c.gpkg"):
            (staging / name).write_text("new")
        meanwhile()


EARLIER = dict.fromkeys(["a.tif", "a.tif.ovr", "c.gpkg", "c.gpkg-wal", "notes.txt"], "old")


@pytest.fixture
def earlier(tmp_path):
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_several_files_replace_their_forerunners_and_those_files_sidecars(earlier):
    write_several(earlier)
    assert texts(earlier) == {"a.tif": "new", "b.qml": "new", "c.gpkg": "new", "notes.txt": "old"}


@pytest.mark.parametrize("name", ["a.tif", "a.tif.ovr", "c.gpkg", "c.gpkg-wal"])
def test_one_file_held_open_keeps_all_the_earlier_ones(earlier, hold_open, name):
    with pytest.raises(PermissionError, match=f"{name}.*close it in QGIS"):
        write_several(earlier, lambda: hold_open(earlier / name))
    assert texts(earlier) == EARLIER


@pytest.mark.parametrize("interrupted_rename", range(1, 10))
def test_old_and_new_files_never_lie_side_by_side(earlier, monkeypatch, interrupted_rename):
    def rename(source, target):
        assert len({path.read_text() for path in earlier.glob("[abc]*")}) <= 1
        source.replace(target)
        if next(renames) == interrupted_rename:
            raise KeyboardInterrupt

    renames = itertools.count(1)
    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(KeyboardInterrupt):
        write_several(earlier)
    assert texts(earlier) == EARLIER


def test_a_folder_in_the_way_is_not_deleted(earlier):
    (earlier / "b.qml").mkdir()
    with pytest.raises(IsADirectoryError):
        write_several(earlier)
    assert (earlier / "b.qml").is_dir()
    assert (earlier / "a.tif").read_text() == "old"


def test_a_file_held_open_is_refused_before_the_work(earlier, hold_open):
    hold_open(earlier / "c.gpkg")
    with pytest.raises(PermissionError, match="close it in QGIS"), atomic_path(earlier / "c.gpkg"):
        pytest.fail("The work began.")
