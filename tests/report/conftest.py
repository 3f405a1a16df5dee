from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np
import pytest
import shapely
import synthetic
from matplotlib.backends.backend_agg import FigureCanvasAgg

import xr_nscov as ns
from xr_nscov.report import panels, subject, write_report


class Page(HTMLParser):
    """A report as a tree, for which every element must be closed in order."""

    def __init__(self, path):
        super().__init__()
        self.path, self._builder = path, TreeBuilder()
        self.feed(path.read_text(encoding="utf-8"))
        self.root = self._builder.close()

    def handle_starttag(self, tag, attrs):
        self._builder.start(tag, dict(attrs))
        if tag in ("meta", "link", "img"):
            self.handle_endtag(tag)

    def handle_endtag(self, tag):
        assert self._builder.end(tag).tag == tag

    def handle_data(self, data):
        self._builder.data(data)

    def section(self, anchor):
        return self.root.find(f".//section[@id='{anchor}']")

    def text(self, anchor):
        return " ".join("".join(self.section(anchor).itertext()).split())

    def tables(self, anchor):
        """Each table of a section, as its rows' cells by their first."""
        return [
            {row[0].text: [cell.text for cell in row[1:]] for row in body}
            for body in self.section(anchor).iter("tbody")
        ]


@pytest.fixture(scope="session")
def fixed():
    return {"covariance": ns.Matern(sill=1.25, range=120_000, nugget=0.05), "transform": None, "crs": synthetic.CRS}


@pytest.fixture(scope="session")
def readings():
    """A network with hostile names, whose first station reads far too high."""
    data = synthetic.network(stations=24, times=20)
    data[:, 0] += 9
    names = np.array(["<script>", '"><img src=x>', *data["station"].values[2:]])
    return data.assign_coords(station=names).assign_attrs(units=r"$\cost_$", long_name="<b>Level</b>")


@pytest.fixture(scope="session")
def halves():
    return synthetic.polygons(shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)).assign(NAME=["</table>", "East"])


@pytest.fixture(scope="session")
def reported_model(readings, fixed):
    return readings.nscov.fit(**fixed)


@pytest.fixture(scope="session")
def page(reported_model, halves, tmp_path_factory):
    """The one report whose pictures are rendered."""
    path, warned = tmp_path_factory.mktemp("report") / "report.html", ["<i>Left out</i> a station."]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subject, "_MOST_CELLS", 20)
        patch.setattr(panels, "_DOTS_PER_INCH", 40)
        write_report(reported_model._fitted, path, polygons=halves, folds=2, title="</title>&", fit_warnings=warned)
    return Page(path)


@pytest.fixture
def sketch(monkeypatch, tmp_path):
    """Report on a model quickly: on a coarse grid, and without rendering the pictures."""
    monkeypatch.setattr(FigureCanvasAgg, "print_png", lambda *args, **kwargs: None)
    monkeypatch.setattr(subject, "_MOST_CELLS", 8)
    monkeypatch.setattr(subject, "_FEWEST_CELLS", 8)
    return lambda model, **options: Page(write_report(model._fitted, tmp_path / "report.html", **options))


@pytest.fixture(scope="module")
def small():
    return synthetic.network(stations=8, times=6, gaps=0)
