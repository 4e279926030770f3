"""Save an objective's evaluations, so that an interrupted fit resumes where it stopped."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from snnpl_dask.estimate.objective import Objective, State
from snnpl_dask.model.parameter import Params
from snnpl_dask.runtime.resume import Memo, Resumable


@dataclass(eq=False)
class Remembered(Objective):
    """An objective that looks up saved evaluations, and saves new ones.

    The search is the same every time, so it asks again for the very points that were saved.
    """

    objective: Objective
    memo: Memo

    @classmethod
    def of(cls, objective: Objective, journal: Resumable | None) -> Objective:
        return objective if journal is None else cls(objective, journal.within("search").memo())

    def __post_init__(self) -> None:
        self.problem, self.size = self.objective.problem, self.objective.size

    @property
    def closed(self) -> list[str]:
        return self.objective.closed

    @property
    def near_enough(self) -> float:
        return self.objective.near_enough

    @property
    def jitter(self) -> float:
        return self.objective.jitter

    def raise_jitter(self) -> bool:
        return self.objective.raise_jitter()

    def samples(self) -> Iterable[Objective]:
        return self.objective.samples()

    def __call__(self, params: Params) -> State:
        def evaluate() -> dict[str, np.ndarray]:
            state = self.objective(params)
            return {name: np.asarray(each) for name, each in vars(state).items() if name != "params"} | {
                "params": np.array([state.params[name] for name in params])
            }

        found = self.memo(np.array([self.jitter, *params.values()]), evaluate)
        numbers = {name: each if each.ndim else float(each) for name, each in found.items()}
        return State(**numbers | {"params": dict(zip(params, found["params"].tolist(), strict=True))})  # type: ignore[arg-type]
