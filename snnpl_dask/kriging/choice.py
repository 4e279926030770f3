"""The kind of neighbourhood that suits a model."""

from collections.abc import Callable

from snnpl_dask.data.dataset import Data
from snnpl_dask.kriging.across import AcrossSteps, AcrossVariables
from snnpl_dask.kriging.neighbourhoods import Layers, Neighbourhood
from snnpl_dask.kriging.surroundings import Surroundings
from snnpl_dask.model.axes import NO_AXIS, TIME, VARIABLE, Axis
from snnpl_dask.model.spatial import Model


def neighbourhood_for(model: Model, data: Data, k: int, seed: int) -> Neighbourhood:
    """Choose the neighbourhood of about k observations that suits a model. The data is standardised."""
    return _BY_AXIS[model.field.family.axis](model, data, k, seed)


def _in_one_slice(model: Model, data: Data, k: int, seed: int) -> Neighbourhood:
    covariance, metric = model.field.family.covariance, model.metric
    # Censored neighbours are worked through for each target, which leaves nothing to share.
    if covariance.for_gaps and model.field.family.marginal.exact:
        return Surroundings.of(data, metric, k, seed) or Layers.nearest(data, metric, k)
    return (
        Layers.at_several_scales(data, metric, k, seed)
        if covariance.multiscale
        else Layers.nearest(data, metric, k)
    )


_BY_AXIS: dict[Axis, Callable[[Model, Data, int, int], Neighbourhood]] = {
    NO_AXIS: _in_one_slice,
    TIME: AcrossSteps.of,
    VARIABLE: AcrossVariables.of,
}
