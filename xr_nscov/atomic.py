"""Writing files and folders so that their names never show a half-written one, nor old files beside new."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

STAGING_PREFIX = ".writing-"
# Files that describe an earlier file of the same name, and must go with it. GDAL trusts them over the
# file itself, and SQLite would apply an earlier file's journal to the new one.
_SIDECARS = {
    ".tif": (".aux.xml", ".ovr", ".msk"),
    ".gpkg": (".aux.xml", "-wal", "-shm", "-journal"),
    ".nc": (".aux.xml",),
    ".nc4": (".aux.xml",),
}


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a hidden sibling of `path` to write to, which replaces `path` if the block succeeds.

    The sibling keeps the suffix, from which writers tell the format. It does not exist yet, so the
    writer creates it with ordinary permissions. It is removed on any failure or interruption.
    """
    path = Path(path).expanduser()
    check_replaceable([path])
    temporary = _hidden_sibling(path)
    try:
        yield temporary
        with _replacing(path):
            temporary.replace(path)
        _remove(_sidecars(path))
    finally:
        _remove([temporary, *_sidecars(temporary)])


@contextmanager
def atomic_files(folder: Path) -> Iterator[Path]:
    """Give a hidden folder to write in. If the block succeeds its files move into `folder`: all of them, or none."""
    staging = folder / f"{STAGING_PREFIX}{secrets.token_hex(6)}"
    staging.mkdir(parents=True)
    try:
        yield staging
        moves = {file: folder / file.name for file in sorted(staging.iterdir())}
        check_replaceable(moves.values())
        _swap(moves)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def atomic_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a new, hidden folder that replaces `path`, and all that is in it, if the block succeeds."""
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"Cannot write the folder {str(path)!r}: it is a file. Give another name.")
    temporary = _hidden_sibling(path)
    try:
        temporary.mkdir()
        yield temporary
        _swap({temporary: path})
    finally:
        _remove([temporary])


def check_replaceable(paths: Iterable[Path]) -> None:
    """Refuse, before the slow work, to write files where there is a folder or a file that is held open."""
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"Cannot write {str(path)!r}: it is a folder. Move it, or give another name.")
        if path.exists():
            # This changes nothing, but Windows refuses it while another program has the file open.
            with _replacing(path):
                path.rename(path)


@contextmanager
def explained(what: str, kind: type[Exception] = Exception) -> Iterator[None]:
    """Give failures of GDAL and NetCDF, which have no useful class, one type and their likely cause."""
    try:
        yield
    except kind as error:
        raise OSError(f"{what} could not be written ({error}). Check the disk's free space.") from error


def _swap(moves: Mapping[Path, Path]) -> None:
    """Move files or folders to their destinations, and undo every move if one fails.

    No portable call swaps several names at once. So all the earlier files step aside before any new one
    arrives: even a killed process then leaves no mixture of the two.
    """
    outdated = dict.fromkeys(each for path in moves.values() for each in (path, *_sidecars(path)))
    aside = {path: _hidden_sibling(path) for path in outdated if os.path.lexists(path)}
    try:
        for path, hidden in aside.items():
            with _replacing(path):
                path.rename(hidden)
        for new, path in moves.items():
            with _replacing(path):
                new.rename(path)
    except BaseException:
        _remove(path for new, path in moves.items() if not new.exists())
        for path, hidden in aside.items():
            if os.path.lexists(hidden):
                hidden.rename(path)
        raise
    _remove(aside.values())


@contextmanager
def _replacing(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise PermissionError(
            f"Cannot replace {str(path)!r}, so nothing was changed. If it is open, close it in QGIS or the other "
            "program, and try again; otherwise check its permissions, or write elsewhere."
        ) from error


def _hidden_sibling(path: Path) -> Path:
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path.name!r}: the folder {str(path.parent)!r} does not exist. Create it first."
        )
    # The stem is cut so that a name near the file system's limit still has room for the token.
    return path.with_name(f".{path.stem[:40]}.{secrets.token_hex(6)}{path.suffix}")


def _sidecars(path: Path) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in _SIDECARS.get(path.suffix.lower(), ())]


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
