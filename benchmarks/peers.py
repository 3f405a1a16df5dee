"""A million-cell ozone map with standard errors, beside PyKrige and GSTools."""

import numpy as np
from timing import CRS, DAY, NUGGET, RANGE, SILL, ordinary_kriging, places, seconds, template

import xr_nscov as ns


def race() -> None:
    """Time each tool, and check that they draw the same map."""
    import gstools
    import pykrige

    ozone = ns.datasets.midwest_ozone()
    grid, day = template(ozone, 1e6), ozone.sel(time=DAY).dropna("station")
    axes, maps = (grid["x"].values, grid["y"].values), {}
    parameters = {"psill": float(SILL), "range": 3.0 * RANGE, "nugget": float(NUGGET)}
    first = pykrige.OrdinaryKriging(*places(day), day.values, "exponential", parameters)
    second = gstools.krige.Ordinary(
        gstools.Exponential(dim=2, var=SILL, len_scale=RANGE, nugget=NUGGET), places(day), day.values
    )
    peers = {
        "PyKrige": seconds(lambda: maps.update(PyKrige=first.execute("grid", *axes, backend="C")[0])),
        "GSTools": seconds(lambda: maps.update(GSTools=second.structured(axes, chunk_size=20_000)[0].T)),
    }
    print(*(f"  {name}, one day: {time:.1f} s" for name, time in peers.items()), sep="\n")

    same, default = ordinary_kriging(ozone), ozone.nscov.fit(crs=CRS)
    for theirs in maps.values():
        np.testing.assert_allclose(same.krige(like=grid, time=DAY)["prediction"], theirs, atol=0.02)
    jobs = {
        "same model, one day": (same, DAY, 1),
        "default model, one day": (default, DAY, 1),
        "default model, 89 days": (default, None, 89),
    }
    for name, (model, time, days) in jobs.items():
        ours = seconds(lambda model=model, time=time: model.krige(like=grid, time=time).compute(), runs=3)
        print(
            f"  {name}: {ours:.2f} s,", ", ".join(f"{days * each / ours:.0f}× {peer}" for peer, each in peers.items())
        )

    square = np.ones((2000, 2000))
    rate = 2 * 2000**3 / seconds(lambda: square @ square, runs=5)
    limit = 1e6 * len(day) ** 2 / rate
    print(f"  matrix multiplication: {rate / 1e9:.0f} GFLOP/s, so {limit:.2f} s for a triangular solve at every cell")
