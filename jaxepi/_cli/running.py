"""From a study file to an output folder."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxepi._cli import process, terminal
from jaxepi._errors import InputError, warn
from jaxepi._reports import Table
from jaxepi._studies import verbs
from jaxepi._studies.folder import FolderTaken, check_writable
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.results import Outcome, check_replaceable, write_results
from jaxepi._studies.saved_fit import adopt_fit
from jaxepi._studies.study import Study


def carry_out(
    verb: str,
    path: Path,
    out: Path | None = None,
    data: Sequence[str] = (),
    seed: int | None = None,
    *,
    fitted: Path | None = None,
    store: Path | None = None,
    cluster: str | None = None,
    **flags: object,
) -> None:
    """Run a verb, and store its outcome. `flags` stand in for keys of its table."""
    folder, outcome = out or Path(f"{path.stem}-{verb}-results"), None
    if store is not None and folder.resolve().is_relative_to(store.resolve()):
        raise InputError(f"The results would be written into the store {store}. Choose another --out.")
    check_writable(folder)
    with terminal.spoken_warnings() as warned:
        study = Study(path, data, seed, {verb: flags})
        check_replaceable(folder, verb, study)
        study.store, study.cluster = store, cluster
        if fitted is not None:
            adopt_fit(fitted, study)
        try:
            outcome = getattr(verbs.load(verb), f"run_{verb}")(study, study.section(verb))
            for place in study.sources.unused_overrides():
                warn(f"--data {redacted_value(place)} was not read: {verb} needs nothing from it.")
            try:
                report, *others = write_results(folder, verb, study, outcome, warned)
            except FolderTaken:
                folder = _free_name(folder, "")
                warn(f"Another command took the output folder meanwhile, so this result is in {folder.name}.")
                report, *others = write_results(folder, verb, study, outcome, warned)
        except BaseException as error:
            if process.is_stop(error):
                _save_stopped(error, outcome, _free_name(folder, "-stopped"), verb, study)
            raise
    echoed = [each for each in outcome.blocks if isinstance(each, Table) and each.echo]
    terminal.show([outcome.verdict, *echoed])
    terminal.say(f"Report: {folder / report}", "bold")
    terminal.say(f"Beside it: {', '.join(others)}")


def _free_name(folder: Path, ending: str) -> Path:
    """The first of `FOLDER-ending`, `FOLDER-ending-2`, ... that does not exist."""
    names = (Path(f"{folder.resolve()}{ending}{f'-{n}' * (n > 1)}") for n in itertools.count(1))
    return next(each for each in names if not each.exists())


def _save_stopped(error: BaseException, whole: Outcome | None, aside: Path, verb: str, study: Study) -> None:
    """Store the `whole` outcome without its figures, or else the runs that were finished."""
    process.ignore_further_stops()
    if kept := replace(whole, blocks=()) if whole else getattr(error, "rescue", lambda: None)():
        write_results(aside, verb, study, kept, ())
        done, left = kept.fields.get("runs"), kept.fields.get("not_run", 0)
        tally = f"{done:,} of {done + left:,} runs" if done else "The tables"
        error.add_note(f"{tally} were done, and are in {aside}.")
