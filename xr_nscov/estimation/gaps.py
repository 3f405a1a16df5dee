"""What each station would have read in its gaps: kriging from the others, then from its own other times.

A reading is the other stations' prediction of it plus a leave-one-out error. In a gap the prediction is known, and the
error is interpolated from the station's own series of them by a Kalman smoother. For a covariance that is separable in
space and time, and neighbours without gaps, this is exact space-time kriging.

Where the neighbours are missing too, their prediction is itself in doubt. It is then combined with an interpolation of
its own series, as two estimates that share one prior (Tresp 2000).

A plume lasts longer than the usual error does, and the model would draw it toward the mean. So in short gaps its fill
is averaged with a straight line, as far as trial gaps in the same record bear that out (stacking; Breiman 1996).
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.autocorrelation import fit_series
from xr_nscov.estimation.splines import spline_in_gaps
from xr_nscov.kriging.ar1 import Series
from xr_nscov.kriging.field import FieldKriging, LatentField
from xr_nscov.kriging.process import Process

# So many stations are kriged at a time, whose covariances to the others take some tens of megabytes at most.
_STATIONS_AT_ONCE = 1000
# A straight line is tried across gaps of up to so many steps. Beyond, it would cut through a day's cycle of hours.
_LONGEST_SHORT_GAP = 6
# Trial gaps start at this share of the readings, and so take about a sixth of them, which leaves the network dense.
_TRIAL_STARTS = 0.05
# So many standard deviations from the median, a value is half way from a usual one to an extreme one.
_FAR = 3.0
# A few peaks decide the weight, so it takes several rounds, until about so many readings have been tried.
_MOST_ROUNDS, _ENOUGH_TRIED = 6, 40_000


def fill_readings(process: Process, readings: Floats, mean: Floats, seed: int) -> Floats:
    """Return the (2, time, station) estimates and standard errors in the gaps of readings, whose ``μ`` is ``mean``.

    The process may hold the stations of secondary networks after theirs.
    """
    filled = _by_model(process, mean)
    if process.autoregression is not None:
        line = _straight_lines(readings, process.autoregression.clock)
        if (short := np.isfinite(line)).any():
            weights = _weights_of_line(process, readings, mean, np.random.default_rng(seed))
            filled[0, short] += weights @ _changes(line[short], filled[0, short], readings)
    return filled


def _by_model(process: Process, mean: Floats) -> Floats:
    anomalies, variances = np.add(_fill_anomalies(process), spline_in_gaps(process))
    anomalies, variances = anomalies[:, : mean.shape[1]], variances[:, : mean.shape[1]]
    result, gaps = np.full((2, *mean.shape), np.nan), np.isnan(process.anomalies.values[:, : mean.shape[1]])
    result[:, gaps] = process.distribution.moments((mean + anomalies)[gaps], np.sqrt(variances[gaps]))
    return result


def _straight_lines(readings: Floats, clock: Floats) -> Floats:
    """Return the line across each short gap in (time, station) readings, and NaN elsewhere."""
    seen, rows = np.isfinite(readings), np.arange(len(clock))[:, None]
    before = np.maximum.accumulate(np.where(seen, rows, 0))
    after = np.minimum.accumulate(np.where(seen, rows, len(clock) - 1)[::-1])[::-1]
    first, last = (np.take_along_axis(readings, each, axis=0) for each in (before, after))
    span = clock[after] - clock[before]
    share = (clock[:, None] - clock[before]) / np.where(span > 0, span, np.nan)
    return np.where(span.round() <= _LONGEST_SHORT_GAP + 1, first + share * (last - first), np.nan)


def _changes(line: Floats, fills: Floats, readings: Floats) -> Floats:
    """Split the way from the fills to the line in two: a part for usual values, and one for those far from usual."""
    departure = (line - np.nanmedian(readings)) ** 2
    extreme = departure / (departure + _FAR**2 * np.nanvar(readings) + 1e-300)
    return np.array([1 - extreme, extreme]) * (line - fills)


def _weights_of_line(process: Process, readings: Floats, mean: Floats, rng: np.random.Generator) -> Floats:
    """Return the two weights with the least squared error, on the data's scale, in short gaps cut at random."""
    assert process.autoregression is not None
    errors: list[Floats] = []
    changes: list[Floats] = []
    for _ in range(_MOST_ROUNDS):
        lengths = rng.integers(1, _LONGEST_SHORT_GAP + 1, readings.shape) * (rng.random(readings.shape) < _TRIAL_STARTS)
        rows = np.arange(len(readings))[:, None]
        cut = np.maximum.accumulate(rows + lengths) > rows
        line = _straight_lines(np.where(cut, np.nan, readings), process.autoregression.clock)
        # Only gaps with a line are cut, so every station keeps some readings.
        cut &= np.isfinite(line)
        anomalies = process.anomalies.without(
            np.pad(cut, [(0, 0), (0, len(process.anomalies.stations) - cut.shape[1])])
        )
        fills = _by_model(replace(process, anomalies=anomalies, posterior=None), mean)[0]
        cut &= np.isfinite(readings - fills)
        errors.append((readings - fills)[cut])
        changes.append(_changes(line[cut], fills[cut], readings))
        if sum(map(len, errors)) > _ENOUGH_TRIED:
            break
    if not any(map(len, errors)):
        return np.zeros(2)
    return lsq_linear(np.hstack(changes).T, np.hstack(errors), (0, 1), method="bvls").x


def _fill_anomalies(process: Process) -> tuple[Floats, Floats]:
    """Return the (time, station) anomalies with their gaps filled, and the variances of the fills."""
    filled = np.array([_fill(member) for member in process.members()])
    means, variances = filled.swapaxes(0, 1)
    field = process.anomalies
    local_scale = None if field.local_scale is None else field.local_scale(field.stations.xy)
    variance = variances.mean(axis=0) + means.var(axis=0)
    return means.mean(axis=0), variance if local_scale is None else variance * local_scale**2


def _fill(process: Process) -> tuple[Floats, Floats]:
    field = replace(process.anomalies, gap_smoother=None)
    means, variances, gaps = field.values.copy(), np.zeros(field.values.shape), np.isnan(field.values)
    first = field.stations.variables == 0
    stations = np.flatnonzero(gaps.any(axis=0) & first)
    if not len(stations):
        return means, variances
    errors, known = field.leave_one_out[0], np.isfinite(field.leave_one_out[0]) & first
    predictions, doubts = _from_other_stations(field, stations)
    of_errors, of_predictions = process.series_of_readings, _series_of(predictions, known, process)
    if not first.all():
        # A map's errors are those without the whole site. These have any other network's instrument there to go by.
        of_errors = _series_of(errors, known, process)
    for station in stations:
        seen, cells = known[:, station], (gaps[:, station], station)
        mean, variance = predictions[:, station], doubts[:, station]
        if seen.any():
            # This much would be left unexplained with the station's usual neighbours. The rest is their absence.
            usual = np.minimum(variance, field.scales * np.median((variance / field.scales)[seen]))
            mean, doubt = _bridged(mean, variance - usual, seen, of_predictions)
            error, share = of_errors.interpolate(errors[:, station], seen)
            mean, variance = mean + error, doubt + share * usual
        means[cells], variances[cells] = mean[cells[0]], variance[cells[0]]
    return means, variances


def _from_other_stations(field: LatentField, stations: Integers) -> tuple[Floats, Floats]:
    """Return the (time, station) prediction of each reading without it and its variance, in some stations' gaps too."""
    errors, variances = field.leave_one_out
    predictions, variances, kriging = field.values - errors, variances.copy(), FieldKriging(field)
    tiles = kriging.solver.local_tiles(field.stations.xy[stations], _STATIONS_AT_ONCE)
    for tile in tiles or np.array_split(np.arange(len(stations)), 1 + len(stations) // _STATIONS_AT_ONCE):
        some = stations[tile]
        targets, gaps = kriging.solver.right_hand_side(field.stations[some]), np.isnan(field.values[:, some])
        predictions[:, some] = np.where(gaps, kriging.mean(targets), predictions[:, some])
        variances[:, some] = np.where(gaps, kriging.variance(targets, field.noise[some]), variances[:, some])
    return predictions, variances


def _series_of(values: Floats, known: Booleans, process: Process) -> Series:
    """Fit some series' own dependence in time. Regional weather, for one, lasts otherwise than local errors do."""
    if process.autoregression is None or not known.any():
        return Series.white(len(known))
    return fit_series(np.where(known, values, np.nan), process.autoregression.clock, process.autoregression.day)


def _bridged(predictions: Floats, doubts: Floats, seen: Booleans, series: Series) -> tuple[Floats, Floats]:
    """Improve a series of predictions, whose variances are ``doubts``, from its values where it is ``seen``."""
    centre = predictions[seen].mean()
    between, share = series.interpolate(predictions - centre, seen)
    share = np.clip(share, 1e-6, 1)
    # The precision of the interpolation, less that of the prior, in units of the predictions' own.
    relative = doubts / np.maximum(doubts, max(predictions[seen].var(), 1e-300))
    weight = 1 + relative * (1 / share - 1)
    return centre + (predictions - centre + relative * between / share) / weight, doubts / weight
