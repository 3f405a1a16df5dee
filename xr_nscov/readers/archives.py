"""From paths, patterns and archives to the files inside them."""

import bz2
import glob
import gzip
import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma} | {
    b"BZh%d" % level: bz2 for level in range(1, 10)
}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_BESIDE_A_SHAPEFILE = (*_SHAPEFILE_PARTS, ".sbn", ".sbx", ".qix", ".qmd", ".shp.xml")
_DEEPEST = 3
# Tables shrink by less than this, so it bounds the size of a compressed one.
_BEST_COMPRESSION = 1000


@dataclass(frozen=True)
class File:
    """A file on disk or in an archive. ``size`` is at least its length once unpacked."""

    name: str
    open: Callable[[], IO[bytes]]
    size: int
    path: Path | None = None
    companions: tuple["File", ...] = ()

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return PurePosixPath(self.name).suffix.lower()

    def start(self) -> bytes:
        """Give the first bytes, which tell the format."""
        with refusing_damage(self.name), self.open() as stream:
            return stream.read(512)

    def check(self) -> None:
        """Read to the end, where an archive verifies its checksum."""
        with refusing_damage(self.name), self.open() as stream:
            while stream.read(2**20):
                pass

    def on_disk(self, cleanup: ExitStack) -> Path:
        """Give a path to the file, unpacking it for as long as ``cleanup`` lasts."""
        return self.path or self._copy(cleanup)

    def for_gdal(self, cleanup: ExitStack) -> Path:
        """Do as `on_disk`, but avoid '!' in the path, which pyogrio takes for the start of an archive's member."""
        if self.path is None or "!" not in str(self.path):
            return self.on_disk(cleanup)
        beside = [_plain_file(each) for each in self.path.parent.iterdir() if each.stem == self.path.stem]
        return _with_companions(self, beside)._copy(cleanup)

    def _copy(self, cleanup: ExitStack) -> Path:
        stem = Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
        for file in (self, *self.companions):
            with refusing_damage(file.name), file.open() as source, stem.with_suffix(file.suffix).open("wb") as copy:
                shutil.copyfileobj(source, copy)
        return stem.with_suffix(self.suffix)


def path_for_gdal(path: Path, cleanup: ExitStack) -> Path:
    """Give a path by which pyogrio can open a file, or a folder of Shapefiles, for as long as ``cleanup`` lasts."""
    if "!" not in str(path):
        return path
    if path.is_dir():
        return shutil.copytree(path, Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / f"copy{path.suffix}")
    return _plain_file(path).for_gdal(cleanup)


@contextmanager
def refusing_damage(name: str, *others: type[Exception]) -> Iterator[None]:
    """Turn a library's complaints about a file's contents into one error that names the file."""
    damage: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, *others)
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except damage as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{name!r} is damaged or incomplete ({cause}). Download or export it again.") from error


def find_paths(given: Any) -> list[Path]:
    """Give the distinct files that one path or pattern, or several, stand for."""
    patterns = list(given) if isinstance(given, list | tuple | set | Iterator) else [given]
    if not patterns or not all(isinstance(each, str | os.PathLike) for each in patterns):
        raise ValueError(f"Give the path of a file, or a list of paths, not {type(given).__name__} {given!r:.40}.")
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        if path.is_dir():
            raise IsADirectoryError(f"{str(path)!r} is a folder. Name its files, as in {str(path / '*.csv')!r}.")
        matches = [path] if path.exists() else _matches(path)
        if not (matches := [each for each in matches if not each.is_dir()]):
            advice = "Download it first." if "://" in str(pattern) else "Check the name and the folder."
            raise FileNotFoundError(f"Found no file {str(pattern)!r}. {advice}")
        paths |= {each.resolve(): each for each in matches}
    parts = {each.with_suffix(part) for each in paths if each.suffix == ".shp" for part in _BESIDE_A_SHAPEFILE}
    return [path for resolved, path in paths.items() if resolved not in parts]


def _matches(pattern: Path) -> list[Path]:
    """Expand a pattern, taking the folders that exist as they are named, brackets and all."""
    folder = next(parent for parent in (*pattern.parents, Path()) if parent.is_dir())
    inner = pattern.relative_to(folder) if folder in pattern.parents else pattern
    return sorted(folder / match for match in glob.glob(str(inner), root_dir=folder, recursive=True))  # noqa: PTH207


def unpack(path: Path, cleanup: ExitStack) -> list[File]:
    """Give the file itself, or those that it holds."""
    if not path.is_file():
        raise ValueError(f"{str(path)!r} is a pipe or a device. Save the data to a file, and name that.")
    return list(_contents(_plain_file(path), cleanup, 0))


def _plain_file(path: Path) -> File:
    return File(str(path), lambda: path.open("rb"), path.stat().st_size, path)


def _contents(file: File, cleanup: ExitStack, depth: int) -> Iterator[File]:
    if depth > _DEEPEST:
        raise ValueError(f"{file.name!r} lies in too many archives. Unpack it first.")
    start = file.start()
    if codec := next((codec for magic, codec in _COMPRESSED.items() if start.startswith(magic)), None):
        path = file.on_disk(cleanup)
        name = file.name[: -len(file.suffix)] if file.suffix in (".gz", ".bz2", ".xz") else file.name
        inner = File(name, partial(codec.open, path), file.size * _BEST_COMPRESSION)
        yield from _contents(inner, cleanup, depth + 1)
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (members := _members(file, cleanup)) is not None:
        for member in members:
            yield from _contents(member, cleanup, depth + 1)
    else:
        yield file


def _members(file: File, cleanup: ExitStack) -> list[File] | None:
    """List an archive's files, or give None for a workbook, which is a zip too."""
    path = file.on_disk(cleanup)
    with refusing_damage(file.name, NotImplementedError, UnicodeError), zipfile.ZipFile(path) as archive:
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
    if any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries):
        return None
    if any(entry.flag_bits & 1 for entry in entries):
        raise ValueError(f"{file.name!r} is locked with a password. Unpack it first.")
    files = [
        File(f"{file.name}/{entry.filename}", partial(_open_member, path, entry), entry.file_size)
        for entry in entries
        if entry.file_size and not PurePosixPath(entry.filename).name.startswith((".", "~$"))
    ]
    if not files:
        raise ValueError(f"The archive {file.name!r} is empty. Download it again.")
    stems = [each.name[:-4] for each in files if each.suffix == ".shp"]
    parts = {stem.lower() + part for stem in stems for part in _BESIDE_A_SHAPEFILE}
    return [_with_companions(each, files) for each in files if each.name.lower() not in parts]


def _open_member(path: Path, entry: zipfile.ZipInfo) -> IO[bytes]:
    # The member keeps the archive open for itself, so hundreds of archives hold no descriptors meanwhile.
    with zipfile.ZipFile(path) as archive:
        try:
            return archive.open(entry)
        except (NotImplementedError, UnicodeError) as error:
            raise ValueError(f"Cannot unpack {entry.filename!r} ({error}). Unpack the archive first.") from error


def _with_companions(file: File, files: list[File]) -> File:
    if file.suffix != ".shp":
        return file
    parts = [each for each in files if each.name[:-4] == file.name[:-4] and each.suffix in _SHAPEFILE_PARTS]
    return replace(file, companions=tuple(parts))
