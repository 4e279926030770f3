"""Run every analysis of a plan, under one lock, and leave a record whatever happens."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from snnpl_dask.errors import InputError, RunError, log
from snnpl_dask.io.storage import copies, files
from snnpl_dask.io.storage.download import needs_copy
from snnpl_dask.io.storage.locks import locked
from snnpl_dask.options import split_options
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.runtime.run import active_client
from snnpl_dask.settings import jobs
from snnpl_dask.workflow.analyses import Analysis, list_analyses
from snnpl_dask.workflow.folder import FolderStages
from snnpl_dask.workflow.ledger import Ledger
from snnpl_dask.workflow.pipeline_file import Plan, read_plan
from snnpl_dask.workflow.record import Record, write_estimates


def run(pipeline: files.Address, **options: Any) -> dict[str, Any]:
    """Run a pipeline file. `options` stand in for its own settings."""
    settings, cluster = split_options(options, *jobs.RUN)
    places = {"input": settings.input, "output": settings.output}
    overrides: dict[str, Any] = {
        name: files.locate(place) for name, place in places.items() if place is not None
    }
    overrides |= {"cluster": cluster.given()} if cluster.given() else {}
    return run_plan(read_plan(pipeline, settings.date, **overrides), settings.force)


def run_plan(plan: Plan, force: bool = False) -> dict[str, Any]:
    """Run a plan and return its record: "done" or "not converged". A failure is recorded and raised."""
    analyses = _listed(plan)
    with ExitStack() as stack:
        with files.writing(plan.output):
            check_lock = stack.enter_context(locked(f"{plan.output}/.lock", plan.output))
        record = Record(plan)
        record.save("running")
        try:
            with connected(plan.cluster):
                mapped = []
                for of_file in analyses:
                    for analysis in of_file:
                        _analyse(plan, analysis, force, check_lock, record.analyses)
                        mapped += [analysis] * (record.analyses[-1]["outcome"] != "failed")
                    _release_copies(of_file[0].inputs)
                check_lock()
                write_estimates(f"{plan.output}/estimates.csv", record.analyses)
                if plan.gather and mapped:
                    from snnpl_dask.workflow.gathering import gather

                    record.gathered = gather(plan, mapped, force, check_lock)
            _raise_failures(record.analyses)
        except BaseException as error:
            outcome = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            with suppress(InputError, RunError):  # the first failure is the one to report
                record.save(outcome, str(error) or type(error).__name__)
            raise
        return record.save("done" if all(each["converged"] for each in record.analyses) else "not converged")


def _listed(plan: Plan) -> Iterable[list[Analysis]]:
    """List the plan's analyses.

    A scheduled run whose input has not come is recorded. A first run that is refused creates nothing.
    """
    try:
        return list_analyses(plan)
    except (InputError, RunError) as error:
        with suppress(InputError, RunError):
            if files.exists(f"{plan.output}/estimates.csv") and files.is_folder(f"{plan.output}/runs"):
                Record(plan).save("failed", str(error))
        raise


def _analyse(
    plan: Plan, analysis: Analysis, force: bool, check_lock: Callable[[], None], entries: list[dict[str, Any]]
) -> None:
    """Run one analysis, and add its entry to the record.

    Bad data in one analysis does not hold up the others. A failing disk or cluster stops them all.
    """
    ledger = Ledger(analysis, force, check_lock)
    entry: dict[str, Any] = {"name": analysis.name, "outcome": "unfinished", "stages": ledger.stages}
    entries.append(entry)
    try:
        if analysis.refusal is not None:
            raise InputError(analysis.refusal)
        FolderStages(plan, analysis, ledger, entry).run()
    except InputError as error:
        entry.update(outcome="failed", error=files.scrub(error))
        if analysis.folder != plan.output:
            log.warning("%s failed: %s", analysis.name, entry["error"])
    else:
        entry["outcome"] = "done" if entry["converged"] else "not converged"


def _release_copies(inputs: Sequence[str]) -> None:
    """Delete the local copies of inputs, on the driver and the workers. Those of many files would fill a disk."""
    copied = [address for address, member in map(files.split_archive, inputs) if needs_copy(address, member)]
    copies.release(copied)
    if copied and (client := active_client()) is not None:
        from snnpl_dask.runtime.remote import on_every_worker

        on_every_worker(client, partial(copies.release, copied))


def _raise_failures(entries: Sequence[dict[str, Any]]) -> None:
    failed = [entry for entry in entries if entry["outcome"] == "failed"]
    if failed:
        first = f"{len(failed)} of {len(entries)} analyses failed. The first was {failed[0]['name']}: "
        raise InputError((first if len(entries) > 1 else "") + failed[0]["error"])
