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


def judged(fit, impossible=0.0, **facts):
    scores, baselines = {"rmse": 0.8, "coverage": 0.95}, {"idw": {"rmse": 1.0}, "mean": {"rmse": 2.0}}
    facts = {"rmse_interval": [0.6, 1.1], "rmse_beside": 0.7, "independent": 400, "outside": ["dem"]} | facts
    found = verdict(
        fit,
        {
            "n_test": 900,
            "scores": scores,
            "baselines": baselines,
            "validation": facts,
            "impossible": impossible,
        },
    )
    return found.grade, " ".join(found.sentences)


@pytest.mark.parametrize(
    ("facts", "grade", "words"),
    [
        ({}, "good", r"about 0.8 K, and probably 0.6 to 1.1 K, .* targets are\. Its intervals"),
        ({"rmse_beside": 0.2}, "good", "Beside the data the error is only 0.2 K"),
        ({"independent": 14}, "fair", "count for only 14"),
        ({"coverage_by_distance": [0.99, 0.99, 0.8]}, "fair", "only 80% farthest from the data"),
        ({"unchecked": 0.03, "causes": {"far": 0.03}}, "good", "3% of the map could not be checked"),
        ({"unchecked": 0.2, "causes": {"covariates": 0.2}}, "fair", "'dem' outside the range"),
        ({"unchecked": 0.7, "causes": {"far": 0.7}}, "poor", "70% are farther from the data"),
        ({"unchecked": 1.0, "causes": {"finer": 1.0}}, "fair", "finer detail"),
        ({"unlike": ["dem"]}, "fair", "unlike the observations"),
        ({"farther": 6.0}, "fair", "6.0 times as far .* --matched"),
        ({"impossible": 0.001}, "fair", "Under 1% of them are negative"),
        ({"impossible": 0.23}, "poor", "23% of them are negative"),
    ],
)
def test_the_verdict_says_what_it_does_not_know(fit, facts, grade, words):
    found, text = judged(fit, **facts)
    assert found == grade and re.search(words, text)


def test_a_check_beside_the_data_is_never_enough(fit):
    assert verdict(fit, None).grade != "good" and "only beside the data" in verdict(fit, None).sentences[-1]
