"""Writing the folder, whole or not at all."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from lossyloop.launch.record.folders import read_versioned, writing_to
from lossyloop.scenario.errors import ScenarioError, argument

DESIGN_FILE = "design.json"
DESIGN_FORMAT = 1


def earlier_files(folder: Path, *, overwrite: bool) -> list[Path]:
    """Those of the export to replace. `overwrite` gives leave for that, and nothing else."""
    mend = f"Choose another {argument('out')}"
    with writing_to(folder):
        if not folder.exists() or all(path.name.startswith(".") for path in folder.iterdir()):
            return []
    if not (folder / DESIGN_FILE).is_file():
        raise ScenarioError(f"{folder} is not empty, and holds no export to replace. {mend}.")
    names = read_versioned(folder / DESIGN_FILE, DESIGN_FORMAT, ("precision", "files"))["files"]
    if not overwrite:
        raise ScenarioError(
            f"{folder} is not empty. {mend}, or replace its export with "
            f"{argument('overwrite', True)}."
        )
    found = [path for path in folder.rglob("*") if path.is_file()]
    listed = names if isinstance(names, list) else []
    return [path for path in found if path.relative_to(folder).as_posix() in listed]


def write_folder(folder: Path, files: Mapping[str, str | bytes], earlier: list[Path]) -> None:
    """Nothing is replaced until every file is written."""
    draft = folder / f".draft-{os.getpid()}"
    with writing_to(folder):
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        try:
            for name, content in files.items():
                encoded = content.encode(errors="replace") if isinstance(content, str) else content
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_bytes(encoded)
            for name in files:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            for path in set(earlier) - {folder / name for name in files}:
                path.unlink()
            for name in files:
                (draft / name).replace(folder / name)
        except BaseException:
            shutil.rmtree(folder if created else draft, ignore_errors=True)
            for path in created[1:]:
                with suppress(OSError):
                    path.rmdir()
            raise
        shutil.rmtree(draft)
