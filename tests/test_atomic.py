import itertools
from contextlib import suppress
from pathlib import Path

import pytest

from xr_nscov.atomic import atomic_folder, atomic_path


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
