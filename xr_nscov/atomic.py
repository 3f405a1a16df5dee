"""Writing a file or folder so that its name never shows a half-written one."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, sidecars: Iterable[str] = ()) -> Iterator[Path]:
    """Give a hidden sibling of `path` to write to, which replaces `path` if the block succeeds.

    The sibling keeps the suffix, from which writers tell the format. It does not exist yet, so the
    writer creates it with ordinary permissions. It is removed on any failure or interruption.
    `sidecars` are endings that, added to the name, give files that describe the old one and go with it.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {str(path)!r}: it is a folder. Give the name of a file.")
    temporary = _hidden_sibling(path)
    try:
        yield temporary
        temporary.replace(path)
        _remove_sidecars(path, sidecars)
    finally:
        temporary.unlink(missing_ok=True)
        _remove_sidecars(temporary, sidecars)


@contextmanager
def atomic_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a new, hidden folder that replaces `path`, and all that is in it, if the block succeeds."""
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"Cannot write the folder {str(path)!r}: it is a file. Give another name.")
    temporary, earlier = _hidden_sibling(path), _hidden_sibling(path)
    try:
        temporary.mkdir()
        yield temporary
        # No portable call swaps two folders, so the earlier one steps aside until the new one is in place.
        if path.exists():
            path.rename(earlier)
        temporary.rename(path)
    finally:
        if earlier.exists() and not path.exists():
            earlier.rename(path)
        for folder in (temporary, earlier):
            shutil.rmtree(folder, ignore_errors=True)


def _hidden_sibling(path: Path) -> Path:
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path.name!r}: the folder {str(path.parent)!r} does not exist. Create it first."
        )
    # The stem is cut so that a name near the file system's limit still has room for the token.
    return path.with_name(f".{path.stem[:40]}.{secrets.token_hex(6)}{path.suffix}")


def _remove_sidecars(path: Path, endings: Iterable[str]) -> None:
    for ending in endings:
        path.with_name(path.name + ending).unlink(missing_ok=True)


@contextmanager
def explained(what: str, kind: type[Exception] = Exception) -> Iterator[None]:
    """Give failures of GDAL and NetCDF, which have no useful class, one type and their likely cause."""
    try:
        yield
    except kind as error:
        raise OSError(f"{what} could not be written ({error}). Check the disk's free space.") from error
