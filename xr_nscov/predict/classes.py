"""Finding the model's codes for the classes at the places to be predicted, and warning of those that no station had."""

from dataclasses import dataclass, field
from typing import Any, Self
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.fitted.state import Frame
from xr_nscov.geo.rasters import check_raster
from xr_nscov.messages import listed
from xr_nscov.predict.covariate_range import warn_once
from xr_nscov.stations.classes import UNSEEN, encoded, label_of, legend, numbered, unseen_message, warn_of_unseen


@dataclass(frozen=True)
class KnownClasses:
    """A covariate's labels, and the codes of those that the stations had. It warns of a raster's others only once."""

    name: str
    labels: tuple[str, ...]
    seen: dict[str, int]
    token: str = field(default_factory=lambda: uuid4().hex)

    @classmethod
    def of(cls, frame: Frame, name: str) -> Self:
        """Take those of the fit."""
        assert frame.effects is not None
        return cls(name, frame.classes[name], frame.effects.seen_classes(name))

    def of_column(self, records: NDArray[Any]) -> Floats:
        """Return the codes of some labels."""
        warn_of_unseen(self.name, records, self.seen)
        return encoded(records, self.labels)[0]

    def of_raster(self, given: xr.DataArray) -> xr.DataArray:
        """Return a checked raster of codes. A value that is no known class is kept, below `UNSEEN`, for the warning."""
        raster = check_raster(self.name, given := numbered(given))
        codes = {float(label): code for label, code in self.seen.items() if label.removeprefix("-").isdigit()}
        codes |= {value: self.seen[label] for value, label in legend(given).items() if label in self.seen}
        if not codes:
            raise ValueError(
                f"The stations' {self.name!r} is {listed(list(self.seen))}, and its raster holds numbers that do not "
                "name those. Give the stations the raster's numbers as their classes, or give the raster a legend: the "
                "attributes flag_values=[1, 2] and flag_meanings='rural urban'."
            )

        def translated(values: Floats) -> Floats:
            result = UNSEEN - np.abs(values)
            for value, code in codes.items():
                result[values == value] = code
            return result

        return raster.copy(data=raster.data.map_blocks(translated, meta=np.empty((0,) * raster.ndim, raster.dtype)))

    def warn_if_far(self, codes: Floats, where: Booleans | bool = True) -> None:
        """Warn if any of a raster's codes that a result uses is of a class that no station had."""
        if len(unseen := np.unique(codes[(codes <= UNSEEN) & where])):
            warn_once(self.token, unseen_message(self.name, map(label_of, UNSEEN - unseen[::-1]), self.seen))
