"""The Vecchia fit beside GPBoost, and at scale: python -m pipelines.benchmarks.vecchia [PART ...]

The parts `exponential`, `matern` and `likelihoods` need the benchmark extra.
"""

import argparse
import math
import time

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import pdist, squareform

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.measure import best_seconds, report_cost, report_speedup
from snnpl_dask.runtime.run import thread_count


def exact_loglik(coords, values, p) -> float:
    x, nu = pdist(coords) / p["scale"], p["smoothness"]
    matrix = squareform(
        np.exp(-x) if nu == 0.5 else 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    )
    matrix *= p["sill"]
    np.fill_diagonal(matrix, p["sill"] + p["nugget"])
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
    z = linalg.solve_triangular(factor, values - p["mean"], lower=True)
    return -np.log(np.diag(factor)).sum() - (z @ z + len(z) * math.log(2 * math.pi)) / 2


def fit_gpboost(coords, values, free_smoothness: bool) -> tuple[float, dict[str, float]]:
    """Its time with its defaults, and its estimate in our parameters."""
    import gpboost

    started = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=coords,
        cov_function="matern_estimate_shape" if free_smoothness else "exponential",
        gp_approx="vecchia",
        num_neighbors=30,
        num_parallel_threads=thread_count(),
    )
    model.fit(y=np.ascontiguousarray(values), X=np.ones((len(values), 1)))
    seconds = time.perf_counter() - started
    nugget, sill, reach, smoothness = [*np.ravel(model.get_cov_pars()), 0.5][:4]
    mean, scale = np.ravel(model.get_coef())[0], reach / math.sqrt(2 * smoothness)
    return seconds, {"mean": mean, "scale": scale, "sill": sill, "smoothness": smoothness, "nugget": nugget}


def beside_gpboost(name: str, n: int, smoothness: float, fix: dict[str, float]) -> None:
    """GPBoost always estimates a nugget, so the field has one and both fits are of that model."""
    truth = fields.TRUTH | {"scale": 4.0, "smoothness": smoothness, "nugget": 0.1}
    coords, values = fields.scattered(n, fix=truth)

    def fit():
        return sn.fit(sn.from_arrays(coords, values), likelihood="vecchia", nugget=True, fix=fix)

    ours = best_seconds(fit)
    theirs, estimate = fit_gpboost(coords, values, not fix)
    report_speedup(f"{name}, n = {n:,}, against GPBoost", ours, theirs, 20)
    logliks = [exact_loglik(coords, values, params) for params in (fit().params, estimate)]
    verdict = "met" if logliks[0] >= logliks[1] else "MISSED"
    print(f"  exact log-likelihood {logliks[0]:.4f}, GPBoost's {logliks[1]:.4f} (no worse: {verdict})")


def likelihoods(n: int = 2000, count: int = 12) -> None:
    """The two orders are different random ones, so which estimate is the likelier varies from field to field."""
    truth, leads = fields.TRUTH | {"scale": 4.0, "smoothness": 0.5, "nugget": 0.1}, []
    for seed in range(count):
        coords, values = fields.scattered(n, fix=truth, seed=seed)
        ours = sn.fit(
            sn.from_arrays(coords, values), likelihood="vecchia", nugget=True, fix={"smoothness": 0.5}
        )
        theirs = fit_gpboost(coords, values, False)[1]
        leads.append(exact_loglik(coords, values, ours.params) - exact_loglik(coords, values, theirs))
    print(
        f"exact log-likelihood less GPBoost's, {count} exponential fields of {n:,}: mean {np.mean(leads):.4f}"
    )
    print("  each:", *(f"{lead:.4f}" for lead in sorted(leads)))


def growth() -> None:
    """Whole fits of scattered points, from arrays."""
    seconds = {}
    for n in (100_000, 225_000, 1_000_000, 2_250_000):
        coords, values = fields.scattered(n)

        def fit(coords=coords, values=values):
            return sn.fit(sn.from_arrays(coords, values), likelihood="vecchia")

        seconds[n] = best_seconds(fit, repeats=3 if n < 1e6 else 1, warm_up=False)
        print(f"free smoothness, n = {n:,}: {seconds[n]:.3g} s", flush=True)
    for n in (100_000, 225_000):
        report_cost(f"{10 * n:,} against {n:,}", seconds[10 * n], seconds[n], 12)


def exponential_growth() -> None:
    for n in (100_000, 2_250_000):
        coords, values = fields.scattered(n, fix=fields.TRUTH | {"smoothness": 0.5})

        def fit(coords=coords, values=values):
            return sn.fit(sn.from_arrays(coords, values), likelihood="vecchia", fix={"smoothness": 0.5})

        seconds = best_seconds(fit, repeats=3 if n < 1e6 else 1, warm_up=False)
        print(f"exponential, n = {n:,}: {seconds:.3g} s", flush=True)


PARTS = {
    "exponential": lambda: beside_gpboost("exponential", 10_000, 0.5, {"smoothness": 0.5}),
    "matern": lambda: beside_gpboost("free smoothness", 5_000, 0.8, {}),
    "likelihoods": likelihoods,
    "growth": growth,
    "large": exponential_growth,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (all)")
    for part in parser.parse_args().parts or PARTS:
        if part not in PARTS:
            parser.error(f"unknown part {part!r}")
        PARTS[part]()
