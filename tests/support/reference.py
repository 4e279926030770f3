"""The reference fields and their answers from other software."""

import json
from functools import cache
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parents[1] / "reference"
FIELDS = FOLDER / "fields.csv"
CASES = json.loads((FOLDER / "cases.json").read_text())
EXACT = json.loads((FOLDER / "exact.json").read_text())


@cache
def table(name):
    return np.genfromtxt(FOLDER / name, delimiter=",", names=True)


def field(column):
    """Coordinates and values."""
    fields = table("fields.csv")
    return np.column_stack([fields["x"], fields["y"]]), fields[column].copy()
