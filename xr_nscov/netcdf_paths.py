"""Paths that the NetCDF library can open.

On Windows it garbles any path that is not ASCII, such as that of a user named José (netcdf4-python issue 1482).
Python has no such trouble, so the library is given a stand-in with an ASCII path, and Python does the rest.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

NEEDS_ASCII = sys.platform == "win32"
# The temporary folder lies in the user's own, so it may not be ASCII either. Anyone may write in these.
_SHARED_FOLDERS = ("PUBLIC", "PROGRAMDATA")


@contextmanager
def readable_netcdf(path: Path) -> Iterator[Path]:
    """Give a path from which the library can read this file, for the length of the block."""
    if _is_openable(path):
        yield path
        return
    with _stand_in(path) as stand_in:
        try:
            stand_in.hardlink_to(path.resolve())
        except OSError:  # On another drive, or a file system without links.
            shutil.copyfile(path, stand_in)
        yield stand_in


@contextmanager
def writable_netcdf(path: Path) -> Iterator[Path]:
    """Give a path at which the library can write the file that is at `path` once the block has succeeded."""
    if _is_openable(path):
        yield path
        return
    with _stand_in(path) as stand_in:
        yield stand_in
        # A moved file would keep the temporary folder's permissions.
        shutil.copyfile(stand_in, path)


def _is_openable(path: Path) -> bool:
    return not NEEDS_ASCII or str(path.absolute()).isascii()


@contextmanager
def _stand_in(path: Path) -> Iterator[Path]:
    with _ascii_folder(path) as folder:
        yield Path(folder, "file.nc")


def _ascii_folder(path: Path) -> tempfile.TemporaryDirectory[str]:
    for parent in (tempfile.gettempdir(), *map(os.environ.get, _SHARED_FOLDERS)):
        if parent and parent.isascii():
            with suppress(OSError):
                return tempfile.TemporaryDirectory(prefix="nscov-", dir=parent, ignore_cleanup_errors=True)
    raise OSError(
        f"On Windows, NetCDF cannot open a file in {str(path.absolute().parent)!r}, as its path is not plain ASCII, "
        "and nor is the temporary folder's. Set the variable TEMP to a folder such as C:\\Temp."
    )
