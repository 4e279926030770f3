import pytest

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.models import MODELS


@pytest.mark.parametrize("name", MODELS)
def test_parameters_are_recovered_from_a_large_simulated_field(name):
    model, truth, _ = MODELS[name]
    if name != "nested":  # shorter ranges make a smaller field enough
        truth = truth | {"scale": truth["scale"] / 3}
    likelihood = name if name == "conditional" else "marginal"
    fit = sn.fit(
        fields.raster(1000 if name == "nested" else 500, fix=truth, **model),
        likelihood=likelihood,
        neighbors=12,
        **model,
    )
    assert fit.converged
    assert fit.warnings == []
    assert {key: fit.params[key] for key in truth} == pytest.approx(
        truth, rel=0.2 if name == "nested" else 0.08
    )
