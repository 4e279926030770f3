import base64
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

import snnpl_dask as sn
from snnpl_dask.report.page import Contents, write_report
from snnpl_dask.results.markup import number
from tests.support.inputs import as_labelled, rough_field

MARKUP = '<script>alert("$x$ & 温")</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        attrs = dict(attrs)
        assert "href" not in attrs
        if "src" in attrs:
            assert attrs["src"].startswith("data:image/")
            self.images[attrs["alt"]] = base64.b64decode(attrs["src"].split(",")[1])

    def handle_data(self, data):
        self.text += data + "\n"


def page_of(contents, folder):
    write_report(contents, folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def data():
    return sn.open(as_labelled(rough_field()).rename(MARKUP).assign_attrs(units=MARKUP))


@pytest.fixture(scope="module")
def fit(data):
    return sn.fit(data, trend="linear", stderr="blocks")


def test_a_full_report_stands_alone_and_keeps_names_as_text(data, fit, tmp_path):
    validation = sn.validate(data, holdout=0.2, krige_neighbors=10)
    predicted = sn.predict(fit, data, fill=True, exceed=20, krige_neighbors=10)
    maps = {name: sn.open(array) for name, array in predicted.items()}
    page = page_of(
        Contents(fit, data, None, validation, maps, [MARKUP], {MARKUP: MARKUP}, {"fit": 12.34}), tmp_path
    )
    assert "script" not in page.tags
    assert page.text.count(MARKUP) >= 8
    for name in (
        "Data",
        "Trend",
        "Residuals",
        "Prediction",
        "Standard deviation",
        f"Chance of exceeding 20 {MARKUP}",
    ):
        assert imread(io.BytesIO(page.images[name])).std() > 0.1
    for name in ("Semivariogram", "Short lags", "Distribution", "Calibration"):
        assert ElementTree.fromstring(page.images[name]).tag.endswith("svg")
    shown = [fit.params["scale"], *fit.intervals["scale"]]
    for text in (
        *map(number, shown),
        number(fit.stderr["sill"], 3),
        number(validation["scores"]["crps"], 4),
        "12.3",
    ):
        assert text in page.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("coords", "values"),
    [
        (np.column_stack([np.arange(12.0), np.zeros(12)]), np.ones(12)),
        (np.random.default_rng(0).random((6000, 2)), np.random.default_rng(1).random(6000)),
    ],
    ids=["a constant transect", "many points"],
)
def test_other_shapes_of_data(coords, values, tmp_path):
    data = sn.from_arrays(coords, values)
    fit = sn.fit(data, fix={"mean": 1, "scale": 1, "sill": 1, "smoothness": 0.5})
    assert list(page_of(Contents(fit, data), tmp_path).images) == [
        "Data",
        "Semivariogram",
        "Short lags",
        "Distribution",
    ]


def test_a_local_model_shows_its_variance_and_where_intervals_fail(data, tmp_path):
    squares = [[10 + at, 44, 11 + at, 50, 100, 60 + 5 * at] for at in range(8)]
    validation = sn.validate(data, holdout=0.2, krige_neighbors=10) | {"coverage_by_place": squares}
    images = page_of(Contents(sn.fit(data, local="variance"), data, None, validation), tmp_path).images
    assert "Local standard deviation" in images and "Local scale" not in images
    squares = imread(io.BytesIO(images["Where the intervals fail"]))
    red, _, blue, _ = squares[len(squares) // 3].T
    assert (red - blue)[len(red) // 4] > 0.15 and (red - blue)[len(red) * 92 // 100] < 0.05


def test_notebook_display(data, fit):
    for result, expected in [(fit, number(fit.params["scale"])), (sn.variogram(data), "semivariance")]:
        page = Page(result._repr_html_())
        assert ("table" in page.tags, "script" in page.tags) == (True, False)
        assert MARKUP in page.text
        assert expected in page.text
