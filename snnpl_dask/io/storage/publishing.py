"""Several outputs that are one result: all are locked, written as drafts, and then published together."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.moving import move, remove
from snnpl_dask.io.storage.workspace import SIDECARS, Build, building, check_replaceable


@contextmanager
def together(outputs: Mapping[str, files.Address]) -> Iterator[dict[str, str]]:
    """Give the address of a draft for each output. The drafts replace the outputs if the block succeeds.

    The earlier files all leave before the first new one arrives, so not even a killed run leaves a mix.
    The last output leaves first and arrives last: whenever it is there, so are the others.
    A draft has the same address in every run, so work that is journalled beside it resumes.
    """
    for output in outputs.values():
        check_replaceable(output)
    with ExitStack() as locks:
        drafts: dict[str, _Draft] = {}
        for name, output in outputs.items():
            build = locks.enter_context(building(output, ["together"]))
            drafts[name] = _Draft(build, files.base_name(output), f"earlier-{uuid.uuid4().hex}")
            locks.callback(drafts[name].tidy)
        yield {name: draft.address for name, draft in drafts.items()}
        _publish(list(drafts.values()))


@dataclass(frozen=True)
class _Draft:
    """One output's new file, and the place where the earlier one waits until all are published."""

    build: Build
    name: str
    earlier_name: str

    @property
    def address(self) -> str:
        return self.build.workspace.at(self.name)

    @property
    def earlier(self) -> str:
        return self.build.workspace.at(self.earlier_name)

    @property
    def endings(self) -> tuple[str, ...]:
        """The endings of the output's files, in order of publication: a raster never arrives before its sidecars."""
        return (*SIDECARS, "") if files.suffix(self.name) in (".tif", ".tiff", ".nc") else ("",)

    def tidy(self) -> None:
        """Remove the workspace, unless it holds work to resume or an earlier file that could not be put back."""
        workspace = self.build.workspace
        with suppress(InputError, RunError), files.writing(workspace.address):
            self.build.check_lock()
            if not any(name.startswith((f"{self.name}.partial/", "earlier-")) for name in workspace.sizes()):
                remove(workspace.address)


def _publish(drafts: list[_Draft]) -> None:
    for draft in drafts:
        draft.build.check_lock()
        draft.build.mark_replacing()
    arriving: list[_Draft] = []
    try:
        for draft in reversed(drafts):
            with files.writing(draft.build.output):
                _move(draft.build.output, draft.earlier, draft.endings[::-1])
        for draft in drafts:
            draft.build.check_lock()
            arriving.append(draft)
            with files.writing(draft.build.output):
                _move(draft.address, draft.build.output, draft.endings)
    except BaseException as error:
        if not _restored(drafts, arriving) and isinstance(error, Exception):
            raise RunError(
                f"{error} Some earlier files could not be put back. Each is kept in the folder that has its "
                "name and .partial, until a run succeeds."
            ) from None
        raise


def _restored(drafts: list[_Draft], arriving: list[_Draft]) -> bool:
    """Take the new files away and put the earlier ones back. False if some of that failed."""
    try:
        for draft in reversed(arriving):
            draft.build.check_lock()
            for ending in draft.endings[::-1]:
                remove(draft.build.output + ending)
        for draft in drafts:
            draft.build.check_lock()
            _move(draft.earlier, draft.build.output, draft.endings)
    except Exception:
        return False
    return True


def _move(source: str, target: str, endings: tuple[str, ...]) -> None:
    for ending in endings:
        if files.exists(source + ending):
            move(source + ending, target + ending)
