"""Writing and reading a model as a NetCDF file.

A model is a tree of objects. The file holds its arrays as variables, and the rest as JSON in one attribute.
Reading builds only the kinds of object that `schema` lists, so a file cannot run code.
"""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xr_nscov.atomic import atomic_path
from xr_nscov.fitted.state import FittedModel
from xr_nscov.netcdf_paths import readable_netcdf, writable_netcdf
from xr_nscov.storage.indexes import decode_index, encode_index
from xr_nscov.storage.migrations import migrate
from xr_nscov.storage.schema import FORMAT_VERSION, KINDS

_HDF5_SIGNATURE = b"\x89HDF"


def write_model(fitted: FittedModel, path: str | PathLike[str]) -> None:
    """Write the file under a temporary name, and move it into place once it is whole."""
    writer = _Writer()
    structure, arrays = json.dumps(writer.encode(fitted, "model")), writer.arrays
    variables = {name: ([f"{name}_axis{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()}
    attributes = {"xr_nscov_format": FORMAT_VERSION, "structure": structure, "sha256": _digest(structure, arrays)}
    dataset = xr.Dataset(variables, attrs={"title": "xr-nscov model"} | attributes)
    with atomic_path(path) as hidden, writable_netcdf(hidden) as temporary:
        encoding = {name: {"zlib": array.size > 1000, "_FillValue": None} for name, array in arrays.items()}
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def read_model(path: str | PathLike[str]) -> FittedModel:
    """Read a file of this or any earlier format."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {str(file)!r}. Pass the path that was given to model.save.")
    with _opened(file) as dataset:
        attributes = dataset.attrs
        _check_version(file, attributes.get("xr_nscov_format"))
        arrays = {str(name): variable.to_numpy() for name, variable in dataset.variables.items()}
    if attributes.get("sha256") != _digest(str(attributes.get("structure")), arrays):
        raise _damaged(file)
    tree = json.loads(attributes["structure"])
    migrate(tree, int(attributes["xr_nscov_format"]))
    return _decode(tree, arrays)


def is_model_file(path: str | PathLike[str]) -> bool:
    """Tell a saved model from any other file, by what it holds rather than by its name."""
    file = Path(path).expanduser()
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        if stream.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            return False
    with _opened(file) as dataset:
        return "xr_nscov_format" in dataset.attrs


@contextmanager
def _opened(file: Path) -> Iterator[xr.Dataset]:
    with readable_netcdf(file) as readable:
        try:
            with xr.open_dataset(readable, engine="netcdf4", decode_cf=False) as dataset:
                yield dataset
        except PermissionError:
            raise
        except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
            raise _damaged(file) from error


def _damaged(file: Path) -> ValueError:
    return ValueError(f"{str(file)!r} is damaged, or is not a NetCDF file. Restore it from a copy, or make it again.")


def _check_version(file: Path, version: object) -> None:
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(f"{str(file)!r} is a NetCDF file, but not a model. Open it with xarray.open_dataset.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{str(file)!r} has model format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade xr-nscov."
        )


def _digest(structure: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(structure.encode())
    for name in sorted(arrays):
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


class _Writer:
    """Turns a tree into JSON, moving its arrays aside under names that follow the tree."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names: dict[int, str] = {}

    def encode(self, value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray):
            if value.size == 0:
                return {"empty": value.shape}
            self.arrays[name] = value
            return {"array": name}
        if isinstance(value, pd.Index):
            return {"index": self.encode(encode_index(value), name)}
        if isinstance(value, pyproj.CRS):
            return {"crs": value.srs if value.srs.upper().startswith("EPSG:") else value.to_wkt()}
        if isinstance(value, tuple):
            return [self.encode(item, f"{name}_{position}") for position, item in enumerate(value)]
        if isinstance(value, dict):
            return {"mapping": self.encode(tuple(value.items()), name)}
        if dataclasses.is_dataclass(value):
            return self._encode_object(value, name)
        if isinstance(value, np.floating | Fraction):
            return float(value)
        return value.item() if isinstance(value, np.generic) else value

    def _encode_object(self, value: Any, name: str) -> dict[str, Any]:
        """Write an object where it is first met, and refer to that place from any other."""
        if (first := self._names.setdefault(id(value), name)) != name:
            return {"same": first}
        tag = next(tag for base in type(value).__mro__ for tag, kind in KINDS.items() if base is kind.build)
        fields = {
            field: self.encode(getattr(value, attribute), f"{name}_{field}")
            for field, attribute in KINDS[tag].attributes.items()
        }
        return {"kind": tag, "name": name, "fields": fields}


def _decode(node: Any, named: dict[str, Any]) -> Any:
    """Rebuild a tree, given its arrays by name. Objects join them as they are built."""
    match node:
        case list():
            return tuple(_decode(item, named) for item in node)
        case {"empty": shape}:
            return np.empty(shape)
        case {"array": name} | {"same": name}:
            return named[name]
        case {"index": fields}:
            return decode_index(**_decode(fields, named))
        case {"crs": text}:
            return pyproj.CRS(text)
        case {"mapping": items}:
            return dict(_decode(items, named))
        case {"kind": tag, "name": name, "fields": fields}:
            if tag not in KINDS or fields.keys() != KINDS[tag].attributes.keys():
                raise ValueError(
                    f"The model holds a {tag!r} in a form that this release does not know. Upgrade xr-nscov."
                )
            build, attributes = KINDS[tag]
            named[name] = build(**{attributes[field]: _decode(item, named) for field, item in fields.items()})
            return named[name]
    return node
