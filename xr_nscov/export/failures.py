"""One error for a write that a C library could not make."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def explained(what: str, kind: type[Exception] = Exception) -> Iterator[None]:
    """Give failures of GDAL and NetCDF, which have no useful class, one type and their likely cause."""
    try:
        yield
    except kind as error:
        raise OSError(f"{what} could not be written ({error}). Check the disk's free space.") from error
