import re

import pytest

import snnpl_dask as sn
from snnpl_dask.report.verdict import verdict
from tests.support.inputs import as_labelled, rough_field


@pytest.fixture(scope="module")
def fit():
    return sn.fit(as_labelled(rough_field()).assign_attrs(units="K"))


@pytest.mark.parametrize(
    ("n", "scores", "grade", "words"),
    [
        (5000, {}, "good", "20% smaller .* 0.8 K, against 1 K .* can be believed"),
        (5000, {"rmse": 1.02}, "good", "about as accurate"),
        (5000, {"rmse": 1.2}, "poor", "less accurate"),
        (5000, {"rmse": 1.99}, "poor", "no better than the plain mean"),
        (5000, {"coverage": 0.89}, "poor", "too narrow"),
        (40, {"coverage": 0.89}, "good", "can be believed"),
        (5000, {"coverage": 0.995}, "fair", "wider than"),
        (5000, {"coverage_by_fifth": [1, 1, 1, 0.95, 0.8]}, "fair", "80% where the data is roughest"),
        (12, {}, "fair", "Too few"),
    ],
)
def test_the_verdict_follows_the_scores(fit, n, scores, grade, words):
    baselines = {"idw": {"rmse": 1.0}, "mean": {"rmse": 2.0}}
    judged = verdict(
        fit, {"n_test": n, "scores": {"rmse": 0.8, "coverage": 0.95} | scores, "baselines": baselines}
    )
    assert judged.grade == grade and re.search(words, " ".join(judged.sentences))
