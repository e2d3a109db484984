"""The folder of a study: a manifest that says which study it holds, and at the end a summary."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from lossyloop.launch.record.folders import (
    SCENARIO_FILE,
    SUMMARY_FILE,
    as_stored,
    copies_of,
    read_versioned,
    to_json,
    write_copies,
    write_provenance,
    write_whole,
    writing_to,
)
from lossyloop.launch.record.provenance import Provenance
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario

Result = TypeVar("Result")


@dataclass(frozen=True)
class StudyFolder:
    """What the folders of one kind of study have in common."""

    noun: str
    manifest: str  # the name of its file
    format: int  # the newest
    # For each key of the manifest: what a folder holds, in a refusal, if its value differs.
    mismatches: Mapping[str, str]
    resumes: bool = False  # whether finished work is kept when the study is run again

    def claim(self, folder: Path, identity: Mapping[str, Any]) -> None:
        """Starts the folder, or makes sure that it holds this very study."""
        manifest, mend = folder / self.manifest, f"Choose another {argument('out')}."
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if manifest.exists():
                stored = read_versioned(manifest, self.format, tuple(identity))
                for key, value in identity.items():
                    if stored[key] != value:
                        raise ScenarioError(f"{folder} holds {self.mismatches[key]}. {mend}")
            elif any(not path.name.startswith(".") for path in folder.iterdir()):
                raise ScenarioError(f"{folder} is not empty, and holds no {self.noun}. {mend}")
            else:
                write_whole(manifest, to_json({"format": self.format, **identity}))

    def claim_for(self, folder: Path, scenario: Scenario, fingerprint: str) -> None:
        """For a study of one scenario, which is stored with copies of its code."""
        copies = copies_of(scenario)
        self.claim(folder, {"study": fingerprint})
        with writing_to(folder):
            write_copies(folder, copies)
            write_whole(folder / SCENARIO_FILE, scenario.to_toml())
            write_provenance(folder, Provenance.of(scenario, scenario.lasting_notes))

    def read_summary(self, folder: Path, keys: tuple[str, ...] = ()) -> dict[str, Any]:
        """It must have the given keys."""
        if not (folder / SUMMARY_FILE).is_file():
            again = "again to resume" if self.resumes else "again"
            raise ScenarioError(
                f"{folder} holds an unfinished {self.noun}. Run its command {again}."
            )
        return read_versioned(folder / SUMMARY_FILE, self.format, keys)

    def load_summary(self, folder: Path, result: type[Result]) -> Result:
        summary = self.read_summary(folder)
        try:
            json.dumps(summary, allow_nan=False)  # we store such a number as null
            return msgspec.convert(summary, result)
        except (ValueError, msgspec.ValidationError):
            raise self.damaged(folder / SUMMARY_FILE) from None

    def damaged(self, path: Path) -> ScenarioError:
        return ScenarioError(f"{path} is damaged. Run the {self.noun}'s command again.")


def as_record(result: msgspec.Struct) -> dict[str, Any]:
    """A typed result as it is stored, as `--json` prints it and as a public function returns it."""
    record = as_stored(msgspec.to_builtins(result, enc_hook=lambda array: array.tolist()))
    return {"format": record["format"], "scenario": record["scenario"], **record}


def finite(value: float) -> float | None:
    """As JSON holds a number."""
    return float(value) if math.isfinite(value) else None


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    """It is written last, so it marks the study as finished."""
    write_whole(folder / SUMMARY_FILE, to_json(summary))


def fingerprint(scenario: Scenario, options: list[Any]) -> str:
    """Stored manifests hold it, so it must stay the same for the same study."""
    return hashlib.sha256(json.dumps([scenario.fingerprint, options]).encode()).hexdigest()[:10]
