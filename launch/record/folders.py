"""Result folders: claiming one, and writing to it so that a crash leaves no half file."""

import errno
import itertools
import json
import math
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec

from lossyloop.launch.record.provenance import PROVENANCE_FORMAT, Provenance
from lossyloop.readers.text import BadFile, read_text
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.user_code.files import COPIES_FOLDER, is_untouched_copy

RUNS_FOLDER = Path("runs")
SCENARIO_FILE = "scenario.toml"
STEPS_FILE = "steps.csv"
SUMMARY_FILE = "summary.json"
DATAGRAMS_FILE = "datagrams.csv"
DELAYS_FILE = "delays.csv"
CONNECT_FILE = "connect.json"
PROVENANCE_FILE = "provenance.json"
REPORT_FILE = "report.html"
FIGURES_FOLDER = "figures"

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_STEPS_HEADER = re.compile(rb"step,x1,.*,sent(\.[^,]+,.*)?,delivered(\.[^,]+,.*)?,source\b")


class DiskFull(OSError):
    """A file cannot be written for lack of room. The message names it."""


def _fresh_run_folder() -> Path:
    """Making the folder is what claims it, so two runs at once get two."""
    stamp = f"run-{time.strftime('%Y%m%d-%H%M%S')}"
    with writing_to(RUNS_FOLDER):
        RUNS_FOLDER.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = RUNS_FOLDER / (stamp if attempt == 1 else f"{stamp}-{attempt}")
            with suppress(FileExistsError):
                folder.mkdir()
                break
    return folder


def require_vacant(folder: Path | None, *, overwrite: bool) -> None:
    """`overwrite` gives leave to replace a run, and nothing else."""
    if folder is None:
        return
    with writing_to(folder):
        names = [path.name for path in folder.iterdir()] if folder.exists() else []
        if any(not name.startswith(".") for name in names) and not _holds_a_run(folder):
            raise ScenarioError(
                f"{folder} is not empty, and holds no run to replace. "
                f"Choose another {argument('out')}."
            )
        if names and not overwrite:
            raise _occupied(folder)


def _holds_a_run(folder: Path) -> bool:
    """Judged by the files' content, since studies and users may use the same names."""
    with suppress(ScenarioError):
        read_versioned(folder / SUMMARY_FILE, sys.maxsize, ("status", "steps", "versions"))
        return True
    if not (folder / STEPS_FILE).is_file() or not (folder / SCENARIO_FILE).is_file():
        return False
    with (folder / STEPS_FILE).open("rb") as file:  # of a run that was killed
        header = file.readline(2**20)
    return not header or bool(_STEPS_HEADER.search(header))


def claim_run_folder(folder: Path | None, scenario: Scenario, *, overwrite: bool) -> Path:
    """By default a new one. With `overwrite`, only an earlier run's own files are removed."""
    copies = copies_of(scenario)
    folder = folder or _fresh_run_folder()
    require_vacant(folder, overwrite=overwrite)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if overwrite:
            names = (SCENARIO_FILE, STEPS_FILE, SUMMARY_FILE, CONNECT_FILE, REPORT_FILE)
            records = (DATAGRAMS_FILE, DELAYS_FILE)
            figures = (folder / FIGURES_FOLDER).glob("run.*")
            for path in (*(folder / name for name in (*names, *records)), *figures):
                path.unlink(missing_ok=True)
            _remove_copies(folder, but=copies)
        try:
            (folder / SCENARIO_FILE).touch(exist_ok=False)  # which only one of two runs can do
        except FileExistsError:
            raise _occupied(folder) from None
        try:
            write_whole(folder / SCENARIO_FILE, scenario.to_toml())
            write_copies(folder, copies)
            write_provenance(folder, Provenance.of(scenario, scenario.notes))
        except DiskFull as error:
            (folder / SCENARIO_FILE).unlink()
            _remove_copies(folder, but={})
            raise DiskFull(f"{error} The run has not started.") from None
    return folder


def copies_of(*scenarios: Scenario) -> dict[str, bytes]:
    """The scenarios' code and FMUs, by their paths within a folder of results."""
    return {file.copy_name: file.content for each in scenarios for file in each.user_files}


def write_copies(folder: Path, copies: dict[str, bytes]) -> None:
    for name, content in copies.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_whole(folder / name, content)


def write_provenance(folder: Path, provenance: Provenance) -> None:
    """There is no file where there is nothing to tell."""
    path = folder / PROVENANCE_FILE
    if provenance == Provenance():
        with writing_to(path):
            path.unlink(missing_ok=True)
    else:
        write_whole(path, to_json({"format": PROVENANCE_FORMAT, **msgspec.to_builtins(provenance)}))


def read_provenance(folder: Path) -> Provenance:
    path = folder / PROVENANCE_FILE
    if not path.exists():
        return Provenance()
    try:
        return msgspec.convert(read_versioned(path, PROVENANCE_FORMAT, ()), Provenance)
    except msgspec.ValidationError:
        raise _damaged(path) from None


def _remove_copies(folder: Path, but: dict[str, bytes]) -> None:
    for path in folder.glob(f"{COPIES_FOLDER}/*/*"):
        if path.relative_to(folder).as_posix() not in but and is_untouched_copy(path):
            path.unlink()
            with suppress(OSError):  # each goes only if it is empty
                path.parent.rmdir()
                path.parent.parent.rmdir()


def _occupied(folder: Path) -> ScenarioError:
    return ScenarioError(
        f"{folder} is not empty. Choose another {argument('out')}, "
        f"or replace its run with {argument('overwrite', True)}."
    )


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except DiskFull:
        raise  # it names the very file
    except OSError as error:
        kind = DiskFull if error.errno in _NO_ROOM else ScenarioError
        raise kind(cannot_write(path, error)) from None


def cannot_write(path: Path, error: OSError) -> str:
    mend = "Make room, or choose" if error.errno in _NO_ROOM else "Choose"
    return f"{path} cannot be written: {error.strerror}. {mend} another place."


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with writing_to(path):
            yield draft
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_whole(path: Path, content: str | bytes) -> None:
    if isinstance(content, str):
        content = content.encode(errors="replace")
    with draft_of(path) as draft:
        draft.write_bytes(content)


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [strict(entry) for entry in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None
        return value

    return json.dumps(strict(value), indent=2, default=str) + "\n"


def as_stored(value: Any) -> Any:
    """A value as it would read back from one of our JSON files."""
    return json.loads(to_json(value))


def _damaged(path: Path) -> ScenarioError:
    return ScenarioError(f"{path} is damaged or not lossyloop's. Restore or remove it.")


def read_versioned(path: Path, newest: int, keys: tuple[str, ...]) -> dict[str, Any]:
    """One of our own JSON files, which must have the given keys."""
    try:
        content: dict[str, Any] = json.loads(read_text(path))
        too_new = content["format"] > newest
        if not too_new and not content.keys() >= set(keys):
            raise KeyError
    except BadFile as error:
        raise ScenarioError(f"{path} {error}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise _damaged(path) from None
    if too_new:
        raise ScenarioError(
            f"{path}: format {content['format']} needs a newer lossyloop. Upgrade it."
        )
    return content
