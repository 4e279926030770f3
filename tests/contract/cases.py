"""Calls of the public interface, each giving JSON. They run in the folder of the inputs."""

import contextlib
import inspect
import io
import json
import shlex
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

import snnpl_dask as sn

TABLE = "--x east --y north"
TRUTH = "--fix scale=6 --fix sill=2 --fix smoothness=0.8"
SERIES = "series.csv --time date --date-order day-first"
VECCHIA = "--likelihood vecchia --covariance exponential"
PARAMS = {"mean": 10, "scale": 6, "sill": 2, "smoothness": 0.8}

# Those with -o are followed by what they wrote.
COMMANDS = {
    "info table": f"info points.csv {TABLE} --value z --crs EPSG:32633 --covariate height --tile-size 200",
    "info window": "info grid.tif --bbox 500500 3998000 502500 3999500 --sample 100 --seed 4",
    "info band": "info bands.tif --band 2 --nodata -99",
    "info select": "info cube.nc --variable tas --select time=20",
    "info index": "info cube.nc --variable other --index time=0",
    "ingest grid": "ingest grid.tif -o grid.zarr --tile-size 400",
    "ingest points": "ingest plain.csv -o points.zarr",
    "fit": "fit plain.csv",
    "fit grid": "fit grid.tif -o saved.json",
    "fit sphere": "fit cube.nc --variable tas --index time=1",
    "fit equirectangular": "fit cube.nc --variable tas --index time=1 --distance equirectangular",
    "fit budget": "fit plain.csv --neighbors 8 --pairs-per-obs 3.5 --seed 2 --start scale=3",
    "fit bernoulli": "fit plain.csv --thinning bernoulli --fraction 0.5 --lag-power -1",
    "fit every pair": "fit plain.csv --thinning none --evaluation pairs --likelihood conditional",
    "fit nugget": f"fit points.csv {TABLE} --value noisy --nugget --fix smoothness=1 --pairs-per-obs 20",
    "fit covariate": f"fit points.csv {TABLE} --value sloped --covariate height --trend linear --fraction 1",
    "fit spline": "fit grid.tif --trend spline --trend-size 8 --fraction 0.5",
    "fit wendland": "fit grid.tif --covariance wendland --fraction 0.5",
    "fit nested": "fit grid.tif --covariance nested --fix long_scale=3000 --fix smoothness=1 --fraction 1",
    "fit anisotropic": "fit plain.csv --anisotropic --fraction 1 --stderr bootstrap --replicates 25",
    "fit sinh-arcsinh": f"fit points.csv {TABLE} --value skewed --marginal sinh-arcsinh --fraction 1",
    "fit tukey-h": f"fit points.csv {TABLE} --value skewed --marginal tukey-h --fraction 1",
    "fit blocks": "fit grid.tif --stderr blocks",
    "fit bootstrap": "fit grid.tif --stderr bootstrap --replicates 25",
    "fit held": "fit plain.csv --stderr bootstrap --replicates 25 --simulator sequential --hold-thinning",
    "fit vecchia": f"fit points.csv {TABLE} --value noisy --likelihood vecchia --nugget",
    "fit vecchia anisotropic": "fit grid.tif --likelihood vecchia --anisotropic --neighbors 12 --fraction 0.8",
    "fit vecchia marginal": f"fit points.csv {TABLE} --value skewed --likelihood vecchia --marginal tukey-h",
    "fit on workers": "fit plain.csv --workers 1 --memory-limit 2GiB",
    "predict at": f"predict model.json --at targets.csv {TABLE} -o at.csv",
    "predict data": f"predict model.json --data plain.csv --sample 50 --at targets.csv {TABLE} -o data.csv",
    "predict fill": "predict grid.json --fill --krige-neighbors 20 -o fill.tif",
    "predict like": "predict grid.json --like small.tif -o like.nc",
    "validate holdout": "validate grid.tif --holdout 0.1 --krige-neighbors 30",
    "validate test": f"validate points.csv {TABLE} --value z --test test.csv --pairs-per-obs 5",
    "validate nested": "validate grid.tif --holdout 0.1 --covariance nested --fix long_scale=3000 --fraction 1"
    " --fix smoothness=1 --krige-neighbors 40",
    "variogram": "variogram plain.csv --bins 5 --max-lag 20 -o variogram.csv",
    "variogram direction": "variogram grid.tif --bins 4 --azimuth 45 --trend linear",
    "simulate points": f"simulate {TRUTH} --at targets.csv {TABLE} --realizations 2 --seed 5 -o points-out.csv",
    "simulate grid": "simulate grid.json --like small.tif -o field.tif",
    "simulate sequential": "simulate grid.json --like grid.tif --simulator sequential -o sequential.tif",
    "simulate spectral": f"simulate {TRUTH} --at targets.csv {TABLE} --simulator spectral --components 50"
    " --anisotropic --fix azimuth=30 --fix ratio=0.5 --marginal tukey-h --fix tail=0.1 -o waves.csv",
    "run": "run pipeline.yaml --input grid.tif --output elsewhere --date 2020-01-02 --force",
    "demo": "demo --cells 2500 --seed 1 --output demo",
    "info series": f"info {SERIES}",
    "info secondary": "info rich.csv --value noisy --secondary other",
    "ingest series": f"ingest {SERIES} -o series.zarr",
    "fit error": f"fit rich.csv --value noisy --error sd --categorical soil {VECCHIA} --no-check",
    "fit log": f"fit rich.csv --value positive --marginal log {VECCHIA} --kriging ordinary",
    "fit box-cox": f"fit rich.csv --value positive --marginal box-cox --fix lambda=0.5 {VECCHIA}",
    "fit censored": "fit rich.csv --value rain --marginal censored --censor-below 0 --covariance exponential",
    "fit spherical": "fit grid.tif --covariance spherical --fraction 1",
    "fit condensed": "fit grid.tif --likelihood vecchia --evaluation condensed --neighbors 8",
    "fit separable": f"fit {SERIES} --time-model separable {VECCHIA}",
    "fit separable by pairs": f"fit {SERIES} --time-model separable --covariance exponential --thinning none",
    "fit secondary": f"fit rich.csv --value noisy --secondary other {VECCHIA} --nugget",
    "predict grid": "predict model.json --resolution 25 --bounds 0 0 100 75 --quantile 0.1 --exceed 11"
    " --kriging ordinary --noise-free --max-distance 5 --dtype float32 -o grid.nc",
    "predict holes": "predict grid.json --holes-only --mask zones.geojson --krige-neighbors 20 -o holes.tif",
    "predict zones": "predict grid.json --fill --zones zones.geojson --realizations 20 -o zones.csv",
    "predict dated": "predict series.json --at dated.csv --krige-neighbors 400 -o dated-out.csv",
    "validate folds": "validate plain.csv --folds 3 --fraction 1 --sample 60 --kriging ordinary -o folds.csv",
    "validate blocks": "validate plain.csv --block-size 20 --fraction 1",
    "validate leave-one-out": "validate plain.csv --leave-one-out --fraction 1",
    "variogram series": f"variogram {SERIES} --bins 3 --max-time-lag 2",
    "simulate conditional": "simulate grid.json --conditional --fill --realizations 2 -o conditional.tif",
    "simulate series": "simulate series.json --at dated.csv -o simulated-series.csv",
    "simulate stack": f"simulate {TRUTH} --resolution 5 --bounds 0 0 20 20 --realizations 2 --stack -o stack.nc",
}

# What the product chooses for itself may improve, so of these only the keys and their kinds are kept.
CHOOSING = {
    "fit auto": "fit plain.csv --sample 100 --auto",
    "fit local": "fit grid.tif --local variance --parameter-map local.tif",
    "fit persistent": f"fit {SERIES}",
    "fit gneiting": f"fit {SERIES} --time-model gneiting --covariance exponential",
    "fit two-matern": "fit grid.tif --covariance two-matern --likelihood vecchia --neighbors 10",
    "validate gaps": "validate grid.tif --gaps",
    "map": "map grid.tif --zones zones.geojson --realizations 10 --exceed 5 -o map.tif",
    "compile": "compile",
}


def snnpl(line):
    """The exit status and the standard output of the installed command."""
    (command,) = set(entry_points(group="console_scripts", name="snnpl"))
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            status = command.load()(shlex.split(line))
        except SystemExit as exit:
            status = exit.code
    return status, output.getvalue()


def prepare():
    sn.fit("plain.csv", fix=PARAMS).save("model.json")
    sn.fit("grid.tif", fix={"mean": 5, "scale": 300, "sill": 1, "smoothness": 0.9}).save("grid.json")
    in_time = {"time": "date", "date_order": "day-first", "time_model": "separable"}
    sn.fit("series.csv", **in_time, fix=PARAMS | {"time_scale": 3, "nugget": 0.1}).save("series.json")


def digest(values):
    values = np.asarray(values, float)
    some = values.ravel()[:: max(1, values.size // 12)]
    return {"shape": values.shape, "mean": np.nanmean(values), "sd": np.nanstd(values), "some": some.tolist()}


def of_dataset(dataset):
    variables = {name: {"dims": array.dims, **digest(array)} for name, array in dataset.variables.items()}
    return {"variables": variables, "attrs": dataset.attrs}


def of_file(name):
    if name.endswith(".csv"):
        return pd.read_csv(name).to_dict("list")
    if name.endswith(".json"):
        return json.loads(Path(name).read_text())
    if name.endswith(".tif"):
        with rasterio.open(name) as file:
            place = {"crs": file.crs.to_epsg(), "transform": file.transform[:6], "dtypes": file.dtypes}
            return place | dict(zip(file.descriptions, map(digest, file.read()), strict=True))
    with xr.open_dataset(name, **({"consolidated": False} if name.endswith(".zarr") else {})) as dataset:
        return of_dataset(dataset)["variables"]


def of_command(line):
    status, output = snnpl(f"{line} --json")
    words = shlex.split(line)
    written = {"file": of_file(words[words.index("-o") + 1])} if "-o" in words else {}
    return {"status": status, "json": json.loads(output), **written}


def of_data(data):
    return {name: getattr(data, name) for name in ("n", "crs", "bounds", "warnings")}


def of_fit(fit):
    assert isinstance(fit, sn.Fit)
    names = (
        "params coefficients stderr intervals loglik n pairs converged distance_unit practical_range warnings"
    )
    return {name: getattr(fit, name) for name in names.split()} | {"to_dict": fit.to_dict()}


def of_variogram(result):
    arrays = ("lower", "upper", "pairs", "lag", "semivariance", "fraction")
    facts = {name: getattr(result, name) for name in ("n", "distance_unit", "warnings")}
    return facts | {name: getattr(result, name).tolist() for name in arrays} | {"to_dict": result.to_dict()}


def arrays():
    table = pd.read_csv("points.csv")
    covariates = {"height": table["height"]}
    return sn.from_arrays(
        coords=table[["east", "north"]].to_numpy(), values=table["sloped"], crs=32633, covariates=covariates
    )


def cube():
    return xr.load_dataset("cube.nc")["tas"].isel(time=1)


def refusal():
    try:
        sn.fit("plain.csv", neighbours=5)
    except sn.InputError as error:
        return {"is a ValueError": isinstance(error, ValueError), "suggests": "neighbors" in str(error)}


def time_lags():
    result = sn.variogram("series.csv", time="date", date_order="day-first", bins=3, max_time_lag=2)
    return {"time_lag": result.time_lag.tolist(), "time_unit": result.time_unit}


def kinds(value):
    """The keys of some JSON, with the kind of each value in place of the value."""
    if isinstance(value, dict):
        # Which parameters there are is part of the choice.
        chosen = ("params", "stderr", "intervals", "settings", "uncertainty")
        return {name: "any dict" if name in chosen and item else kinds(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return {"first": kinds(value[0])} if value and isinstance(value[0], dict) else "any list"
    return "any scalar"


def public_names():
    members = {kind.__name__: dir(kind) for kind in (sn.Fit, sn.Variogram)}
    keywords = {
        name: inspect.signature(each).parameters
        for name in sn.__all__
        if inspect.isfunction(each := getattr(sn, name))
    }
    keys = {
        name: getattr(getattr(sn, name), "__annotations__", ()) for name in sn.__all__ if name.endswith("ed")
    }
    found = {"sn": sn.__all__} | members | keywords | keys
    return {owner: {name: True for name in names if name[0] != "_"} for owner, names in found.items()}


SMOOTH = {"mean": 10, "scale": 30, "sill": 2, "smoothness": 6}
SPOTS = np.array([[10.0, 20.0], [55.5, 61.0], [140.0, -3.0]])

FUNCTIONS = {
    "open": lambda: of_data(sn.open(input="grid.tif", bbox=(500500, 3998000, 502500, 3999500), seed=None)),
    "open frame": lambda: of_data(sn.open(pd.read_csv("points.csv"), x="east", y="north", value="z")),
    "from_arrays": lambda: of_data(arrays()),
    "info": lambda: sn.info(input=Path("cube.nc"), variable="tas", select={"time": 10}),
    "ingest": lambda: sn.ingest(inputs=["grid.tif"], output="from-python.zarr"),
    "fit": lambda: of_fit(sn.fit(data=arrays(), pairs_per_obs=5, stderr="blocks", nugget=None)),
    "load": lambda: of_fit(sn.load(path="model.json")),
    "predict points": lambda: of_dataset(sn.predict(model="model.json", data="plain.csv", at=SPOTS)),
    "predict array": lambda: of_dataset(sn.predict(sn.fit(cube(), fraction=1), cube(), fill=True)),
    "predict raster": lambda: of_dataset(sn.predict("grid.json", like="small.tif")),
    "predict file": lambda: sn.predict("grid.json", fill=True, output="from-python.tif"),
    "predict too smooth": lambda: of_dataset(sn.predict(sn.fit("plain.csv", fix=SMOOTH), at=SPOTS[:2])),
    "validate": lambda: sn.validate(data="grid.tif", holdout=0.2, krige_neighbors=10),
    "variogram": lambda: of_variogram(sn.variogram(data="plain.csv", bins=4)),
    "simulate": lambda: of_dataset(sn.simulate(model="model.json", at=SPOTS, realizations=2)),
    "simulate smooth": lambda: of_dataset(sn.simulate(fix=SMOOTH | {"smoothness": 2.5}, at="plain.csv")),
    "simulate file": lambda: sn.simulate(fix=PARAMS, like="small.tif", output="from-python.nc"),
    "Fit.predict": lambda: of_dataset(sn.fit("plain.csv", fix=PARAMS).predict(at=SPOTS, quantile=[0.2, 0.8])),
    "from_arrays in time": lambda: of_data(sn.from_arrays(SPOTS, [1, 2, 3], time=[1, 1, 2], error=[1, 1, 1])),
    "Variogram.time_lag": time_lags,
    "refusal": refusal,
    "version": lambda: isinstance(sn.__version__, str),
}

CASES = {f"snnpl {name}": lambda line=line: of_command(line) for name, line in COMMANDS.items()}
CASES |= {f"sn.{name}": function for name, function in FUNCTIONS.items()}
CASES |= {f"snnpl {name}": lambda line=line: kinds(of_command(line)) for name, line in CHOOSING.items()}
CASES |= {
    "sn.map": lambda: kinds(sn.map(input="plain.csv", sample=60, resolution=10, output="python-map.nc")),
    "sn.run": lambda: kinds(sn.run(pipeline="pipeline.yaml", output="run-from-python")),
    "Fit.parameter_map": lambda: kinds(of_dataset(sn.fit("grid.tif", local="variance").parameter_map())),
    "public names": public_names,
}
