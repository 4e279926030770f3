"""The analyses of a run: one, or one for each matching file and layer."""

import fnmatch
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, starmap
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.layers import list_layers
from snnpl_dask.io.loading.stack import members
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.download import needs_copy
from snnpl_dask.workflow.pipeline_file import Plan

_TAKEN = ("runs", "estimates.csv")


@dataclass(frozen=True)
class Analysis:
    name: str
    inputs: tuple[str, ...]  # several form a mosaic
    read: ReadOptions
    folder: str
    refusal: str | None = None  # why the layers of its file could not be listed

    def at(self, name: str) -> str:
        return f"{self.folder}/{name}"


def list_analyses(plan: Plan) -> Iterable[list[Analysis]]:
    """List each file's analyses. Also check that every input exists, and that none lies where the run writes.

    Files that must be copied to list their layers are listed as their turn comes, except the first.
    """
    pattern = len(plan.inputs) == 1 and files.is_pattern(plan.inputs[0])
    sources = [("", plan.inputs)]
    if pattern:  # each file has a name that stays the same when more arrive
        sources = [
            (_stem(name), (each,)) for name, each in files.matching(plan.inputs[0], plan.output).items()
        ]
    if plan.read.time is not None:  # together they are one cube
        steps = members([each for _, inputs in sources for each in inputs])
        sources, pattern = [("", tuple(steps) if isinstance(steps, list) else (steps,))], False
    for address in (*(each for _, inputs in sources for each in inputs), *plan.side_inputs):
        _check_input(address, plan.output)
    if not pattern and plan.each is None:
        return [[Analysis(_stem(files.base_name(plan.inputs[0])), sources[0][1], plan.read, plan.output)]]
    taken = {*_TAKEN, *([plan.gather.casefold(), "stages.json"] if plan.gather else [])}

    def named(label: str, inputs: tuple[str, ...], read: ReadOptions, refusal: str | None = None) -> Analysis:
        name = _folder_name(label, taken)
        return Analysis(name, inputs, read, f"{plan.output}/{name}", refusal)

    def of_file(stem: str, inputs: tuple[str, ...]) -> list[Analysis]:
        return [
            named("-".join(filter(None, [stem, label])), inputs, read)
            for label, read in _layers(plan, inputs[0])
        ]

    def in_turn(stem: str, inputs: tuple[str, ...]) -> list[Analysis]:
        try:
            return of_file(stem, inputs)
        except InputError as error:
            return [named(stem, inputs, plan.read, str(error))]

    if any(needs_copy(inputs[0]) for _, inputs in sources):
        return chain([of_file(*sources[0])], starmap(in_turn, sources[1:]))
    return list(starmap(of_file, sources))


def _check_input(address: str, output: str) -> None:
    if files.is_gdal_name(address):
        return
    file = files.split_archive(address)[0]
    if not (files.is_folder(file) or files.exists(file)):
        raise InputError(f"{files.public_address(address)} does not exist. Check the path.")
    try:
        files.refuse_overwrite(output, [address])
    except InputError:
        raise InputError(
            f"The output folder {files.public_address(output)} could overwrite the input "
            f"{files.public_address(address)}. Give the output a folder of its own."
        ) from None


def _layers(plan: Plan, address: str) -> Iterator[tuple[str, ReadOptions]]:
    if plan.each is None:
        yield "", plan.read
        return
    dimension, pattern = plan.each
    layers = list_layers(address, dimension, plan.read.variable)
    wanted = [(label, choice) for label, choice in layers if fnmatch.fnmatchcase(label, pattern)]
    if not wanted:
        labels = ", ".join(label for label, _ in layers[:6])
        raise InputError(
            f"No {dimension} of {files.public_address(address)} matches {pattern!r}. The first are: {labels}."
        )
    for label, choice in wanted:
        index: dict[str, Any] = {**(plan.read.index or {}), **choice.get("index", {})}
        select: dict[str, Any] = {**(plan.read.select or {}), **choice.get("select", {})}
        yield label, replace(plan.read, **{**choice, "index": index or None, "select": select or None})


def _stem(name: str) -> str:
    return os.path.splitext(name.removesuffix(".gz"))[0]


def _folder_name(label: str, taken: set[str]) -> str:
    """A safe and distinct folder name for a label, which comes from a user's file and must stay in the output."""
    name = base = re.sub(r"[^\w.+-]+", "_", label)[:120].strip("._") or "layer"
    copies = 1
    while name.casefold() in taken:
        copies += 1
        name = f"{base}-{copies}"
    taken.add(name.casefold())
    return name
