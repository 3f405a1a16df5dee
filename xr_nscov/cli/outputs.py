"""Where a command may write. Checked before the slow work."""

import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

from xr_nscov.atomic import STAGING_PREFIX, check_replaceable
from xr_nscov.readers.archives import find_paths

_SUFFIXES = r"csv|tsv|txt|dat|xlsx|parquet|gpkg|shp|geojson|json|nc4?|zip|gz|bz2|xz"


def default_name(source: str, ending: str) -> Path:
    """Name an output in the current folder after a file or a pattern.

    >>> default_name("data/no2.urban.csv.gz", "-maps").name, default_name("*.zip", "-maps").name
    ('no2.urban-maps', 'nscov-maps')
    """
    return Path((re.sub(rf"(\.({_SUFFIXES}))+$|[*?]", "", Path(source).name, flags=re.IGNORECASE) or "nscov") + ending)


def check_free(path: Path, inputs: Iterable[str | Path], overwrite: bool, flag: str = "--output") -> None:
    """Refuse to destroy an input, or an earlier output unasked."""
    # An export that was killed leaves its hidden staging folder behind.
    if not path.exists() or (path.is_dir() and all(each.name.startswith(STAGING_PREFIX) for each in path.iterdir())):
        return
    if any(path.samefile(file) for each in inputs for file in _files(each)):
        raise FileExistsError(f"{str(path)!r} is one of the inputs. Give another {flag}.")
    if not overwrite:
        raise FileExistsError(f"{str(path)!r} already exists. Pass --overwrite, or give another {flag}.")
    if path.is_file():
        check_replaceable([path])


def check_apart(output: Path, screening: Path) -> None:
    """Refuse a table of the screening that the output would replace, as a Zarr store does all that is in it."""
    inside = screening.resolve().is_relative_to(output.resolve())
    if inside and output.suffix.lower() in (".csv", ".nc", ".zarr", ".gpkg", ".html", ".htm"):
        raise ValueError(f"The output {str(output)!r} would replace {str(screening)!r}. Give another --screening.")


def prepare_folder(folder: Path) -> None:
    """Make a folder if need be, and see that it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise OSError(f"Cannot write in {str(folder)!r}: {cause}. Choose another place for the output.") from error


def _files(name: str | Path) -> list[Path]:
    try:
        return find_paths(name)
    except OSError:
        return []
