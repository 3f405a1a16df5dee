"""Everything that a fitted model consists of."""

from dataclasses import dataclass, field

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.fitted.options import Options
from xr_nscov.fitted.state import Frame
from xr_nscov.kriging.process import Process
from xr_nscov.stations import Network


@dataclass(frozen=True, eq=False)
class State:
    """A process, the network that it is conditioned on, and the frame that links the two.

    Attributes
    ----------
    notes
        What was fitted and what was chosen, by topic, as the model's repr shows it.
    seed
        Of the fit, and of conditioning on other data.
    options, options_known
        What the fit was asked for, so that it can be repeated without some of the stations; and whether that
        includes the method's own options, which the first format did not record.
    """

    process: Process
    network: Network
    frame: Frame
    notes: dict[str, str]
    seed: int
    options: Options = field(default_factory=Options)
    options_known: bool = True

    @property
    def stations_xy(self) -> Floats:
        """Where the stations are on the plane."""
        return self.process.anomalies.stations.xy

    @property
    def spacing(self) -> float:
        """About how far apart the stations would be if they were spread evenly."""
        return float(np.ptp(self.stations_xy, axis=0).max() / np.sqrt(2 * len(self.stations_xy)))
