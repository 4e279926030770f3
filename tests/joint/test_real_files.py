"""Held-out scores on public cubes, and on the Jura's metals."""

import itertools

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from pipelines import cubes


@pytest.mark.parametrize(
    "study, file, case",
    [
        (cubes.modis, "modis-lst-petersburg.nc", 3),
        (cubes.alboran, "alboranSST_small.nc", 2),
        (cubes.bcsd, "bcsd_obs_1999.nc", 1),
    ],
)
def test_a_cube_beats_the_step_alone_and_the_adjacent_steps(study, file, case, real_data):
    scores = cubes.scores(next(itertools.islice(study(real_data(file).parent), case, None)), {})
    assert scores["RMSE"] < 0.85 * min(scores["RMSE alone"], scores["RMSE adjacent"])
    assert 0.9 < scores["coverage"] < 0.98


def test_lead_halves_the_error_of_copper_and_noise_does_no_harm(real_data):
    random = np.random.default_rng(0)
    train, test = (
        (frame := pd.read_csv(real_data(f"jura-{part}.csv"))).assign(noise=random.normal(size=len(frame)))
        for part in ("train", "test")
    )
    lead, noise, alone = (
        sn.validate(train, x="Xloc", y="Yloc", value="Cu", secondary=second, test=test)["scores"]
        for second in ("Pb", "noise", None)
    )
    assert lead["mae"] < 8 and lead["coverage"] > 0.9
    assert noise["rmse"] < 1.02 * alone["rmse"]
