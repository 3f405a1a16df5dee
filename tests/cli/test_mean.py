import xr_nscov as ns


def test_a_spline_mean_has_its_flag_and_is_refitted_in_folds(nscov):
    nscov("fit pm25.csv --method stationary --mean spline -o trends.nc")
    assert "B-splines in time" in repr(ns.load_model("trends.nc"))
    nscov("validate trends.nc --folds 2")
