"""Draw fields from a model."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.analysis.options import jobs
from snnpl_dask.analysis.options.simulate import SimulateOptions
from snnpl_dask.analysis.preparation import metric_for
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE, Source
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading.covariates import RasterCovariate, SetCovariates
from snnpl_dask.io.loading.targets import Targets, reprojector, targets_at, targets_like
from snnpl_dask.io.output.results import TileResult, check_output, collect_results, write_results
from snnpl_dask.io.source.crs import reference_of
from snnpl_dask.io.storage import files
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.trend import Trend
from snnpl_dask.options import split_options
from snnpl_dask.results import model_file
from snnpl_dask.results.fit import FittedModel, as_fit
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.sites import Sites
from snnpl_dask.simulation.spectral import COMPONENTS
from snnpl_dask.simulation.values import Realisations

_TILE_VALUES = 2**24  # with many realisations, tiles shrink to hold about this many values


def simulate(model: FittedModel | files.Address | None = None, **options: Any) -> Any:
    settings, cluster = split_options(options, *jobs.SIMULATE)
    output = settings.output
    fit = None if model is None else as_fit(model)
    random_field = _field(fit, settings)
    if output is not None and fit is not None:
        files.refuse_overwrite(
            output, [*fit.data.inputs, *([] if isinstance(model, FittedModel) else [model])]
        )
    with connected(cluster):
        targets = _targets(fit, settings)
        if output is not None:
            check_output(targets, output)
        draw, warnings = _prepare(fit, random_field, targets, settings)
        if output is None:
            dataset, counts = collect_results(targets, settings.names, draw, "Simulating")
        else:
            key = _resume_key(fit, draw.values, settings)
            counts = write_results(targets, settings.names, draw, output, "Simulating", key)
    if counts["missing"]:
        cause = "lack a covariate or lie outside the model's CRS"
        warnings.append(f"{counts['missing']:,} targets {cause}, and have no value.")
    warnings = announce(warnings)
    facts = {"simulator": draw.values.simulator.name, "seed": settings.seed}
    if output is None:
        return dataset.assign_attrs(facts | {"seed": str(settings.seed)})  # NetCDF holds no 64-bit attribute
    return facts | {
        "output": files.public_address(output),
        "n": targets.n,
        "realizations": settings.realizations,
        "params": dict(random_field.params),
        "distance_unit": draw.values.model.plain_metric.unit,
        "warnings": warnings,
    }


def _field(fit: FittedModel | None, options: SimulateOptions) -> Field:
    if fit is None:
        if not options.fix:
            raise InputError(
                "Give a model file, or the parameters: --fix scale=10 --fix sill=1 --fix smoothness=0.5."
            )
        form = {name: getattr(options, name) for name in ("covariance", "marginal", "anisotropic")}
        family = Family.named(**{name: value for name, value in form.items() if value is not None})
        return Field(family, family.completed(options.fix))
    for name in ("covariance", "marginal", "anisotropic", "distance"):
        if getattr(options, name) is not None:
            raise InputError(f"The model settles --{name}. Drop that option, or give --fix and no model.")
    family = fit.model.field.family
    return Field(family, family.completed({**fit.params, **options.fix}))


def _targets(fit: FittedModel | None, options: SimulateOptions) -> Targets:
    at, like = options.at, options.like
    if (at is None) == (like is None):
        raise InputError("Say where to simulate, once: --at POINTS or --like RASTER.")
    columns = (
        [name for name in fit.model.trend.covariates if name not in fit.data.covariate_rasters] if fit else []
    )
    tile_size = options.tile_size
    if tile_size is None and DEFAULT_TILE_SIZE * options.realizations > _TILE_VALUES:
        tile_size = max(_TILE_VALUES // options.realizations, 4096)
    if at is not None:
        targets = targets_at(
            at, x=options.x, y=options.y, crs=options.crs, covariates=columns, tile_size=tile_size
        )
    elif columns:
        raise InputError(
            f"The model's covariate {columns[0]!r} is a column, which a raster lacks. "
            "Use --at with a table that has it."
        )
    elif options.x is not None or options.y is not None:
        raise InputError("--x and --y name the columns of a table: use them with --at, not --like.")
    else:
        targets = targets_like(like, crs=options.crs, tile_size=tile_size)
    return targets if fit is None else targets.in_crs(fit.data.crs)


@dataclass(frozen=True, eq=False)
class _Draw:
    sites: Sites
    covariates: SetCovariates
    values: Realisations

    def __call__(self, targets: Points) -> TileResult:
        points = self.covariates(self.sites.place(targets))
        table = self.values(points) if len(points) else np.empty((0, self.values.count))
        return TileResult(points.ids, table, Counter(missing=len(targets) - len(points)))


def _prepare(
    fit: FittedModel | None, random_field: Field, targets: Targets, options: SimulateOptions
) -> tuple[_Draw, list[str]]:
    crs, geographic = (fit.data.crs, fit.data.geographic) if fit else (targets.crs, targets.geographic)
    moved = crs is not None and crs != targets.crs
    if moved and options.simulator == "circulant":
        raise InputError(
            "--simulator circulant needs a grid in the model's own CRS. Use --simulator sequential."
        )
    sites = Sites(targets.layout, reprojector(targets.crs, crs) if moved else None)
    layout = sites if moved or targets.grid is None else targets.layout
    data = Data.scan(Source(layout, crs, geographic, reference_of(crs).coordinate_unit))
    if geographic and max(-data.frame.south, data.frame.north) > 90 + 1e-6:
        raise InputError(
            "The model is of longitude and latitude, but the targets' y goes beyond 90. Give their --crs."
        )
    warnings = list(targets.warnings)
    if fit is None:
        metric, distortion = metric_for(data, options.distance, random_field.family.anisotropic)
        if random_field.family.anisotropic and not metric.flat:
            raise InputError(
                "--anisotropic needs a plane. Use --distance equirectangular, or projected targets."
            )
        model, warnings = Model(random_field, metric, Trend()), warnings + distortion
    else:
        model = replace(fit.model, field=random_field)
    if not model.metric.flat and (merged := sites.on_sphere(data)) is not None:
        sites, data = merged, Data.scan(replace(data.source, layout=merged))
    elif layout is sites and data.n == targets.n:
        data = replace(data, source=replace(data.source, layout=replace(sites, distinct=True)))
    simulator = choose_simulator(
        data,
        random_field,
        model.plain_metric,
        options.seed,
        options.simulator,
        options.components or COMPONENTS,
    )
    values = Realisations(model, simulator, options.realizations)
    return _Draw(sites, _covariates(fit, targets), values), warnings


def _covariates(fit: FittedModel | None, targets: Targets) -> SetCovariates:
    if fit is None:
        return SetCovariates((), (), {})
    names, rasters = fit.model.trend.covariates, fit.data.covariate_rasters
    each = [
        RasterCovariate(rasters[name], fit.data.crs)
        if name in rasters
        else targets.covariate_names.index(name)
        for name in names
    ]
    return SetCovariates(each, names, rasters)


def _resume_key(fit: FittedModel | None, values: Realisations, options: SimulateOptions) -> list[Any]:
    model, rasters = values.model, fit.data.covariate_rasters if fit else {}
    return [
        model_file.encode(model),
        {**model.field.params, **model.trend.coefficients},
        fit and fit.data.crs,
        [[address, files.stamp(files.split_layer(address)[0])] for address in rasters.values()],
        [values.simulator.name, options.seed, options.components],
    ]
