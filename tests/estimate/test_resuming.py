"""A fit that is made again takes up where it stopped, whatever its model and its estimator."""

import pytest

import snnpl_dask as sn
from snnpl_dask.estimate.pairwise.raw import RawLikelihood
from snnpl_dask.estimate.pairwise.searched_pairs import SlicedPairs
from snnpl_dask.estimate.scoring import FisherScoring
from snnpl_dask.estimate.vecchia.likelihood import VecchiaLikelihood
from snnpl_dask.io.storage import journal
from tests.support import joint

ROWS, TWO = joint.station_rows(30, range(5)), joint.two_rows(60, 90, 30)
SERIES = joint.table(ROWS, joint.exact_values(ROWS, joint.MODELS["separable"]))
FIRST, SECOND = joint.two_tables(TWO, joint.exact_values(TWO, joint.BIVARIATE))
IN_TIME = {"data": SERIES, "time": "t", "time_model": "separable"}


@pytest.mark.parametrize(
    ("given", "owner", "costly"),
    [
        ({"data": SECOND, "anisotropic": True}, RawLikelihood, "__call__"),
        (IN_TIME | {"pairs_per_obs": 4}, SlicedPairs, "table"),
        (IN_TIME | {"likelihood": "vecchia"}, VecchiaLikelihood, "__call__"),
        ({"data": FIRST, "secondary": SECOND, "likelihood": "vecchia"}, VecchiaLikelihood, "__call__"),
    ],
)
def test_work_that_was_done_is_not_done_again(given, owner, costly, tmp_path, monkeypatch):
    work, advance, calls, steps = getattr(owner, costly), FisherScoring._advance, [], []
    monkeypatch.setattr(owner, costly, lambda *a, **k: calls.append(1) or work(*a, **k))
    monkeypatch.setattr(journal, "PAGE_SECONDS", -1)
    expected, whole = sn.fit(**given, no_check=True), len(calls)

    def failing(*arguments, **keywords):
        steps.extend([1] * (len(calls) > whole))
        if len(steps) == 3:
            raise ConnectionError
        return advance(*arguments, **keywords)

    with journal.keeping(tmp_path / "model.json"):
        with monkeypatch.context() as patch, pytest.raises(ConnectionError):
            patch.setattr(FisherScoring, "_advance", failing)
            sn.fit(**given, no_check=True)
        resumed = sn.fit(**given, no_check=True)
    assert (resumed.params, resumed.loglik) == (expected.params, expected.loglik)
    assert len(calls) == 2 * whole
