"""From a scenario to a folder of C."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from lossyloop.export.chain.precision import float_warnings
from lossyloop.export.controller import controller_part
from lossyloop.export.folder import DESIGN_FILE, DESIGN_FORMAT, earlier_files, write_folder
from lossyloop.export.links import links_part
from lossyloop.export.model import model_header, model_record
from lossyloop.export.parts import Job, NotExportable, Part, Precision
from lossyloop.export.readme import Sizes, readme
from lossyloop.export.sources import RUNTIME, sources
from lossyloop.export.vectors import vector_files
from lossyloop.launch.record.folders import SCENARIO_FILE, copies_of, to_json
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario

log = logging.getLogger("lossyloop")


@dataclass(frozen=True, eq=False)
class Export:
    job: Job
    folder: Path
    part: Part
    refusal: str | None  # why the controller is left out, if it is

    @property
    def sizes(self) -> Sizes:
        return Sizes.of(self.job, self.part)

    @property
    def record(self) -> dict[str, Any]:
        return {
            "scenario": self.job.scenario.name,
            "folder": str(self.folder),
            "precision": self.job.precision,
            "controller": self.refusal is None,
            "refusal": self.refusal,
            "bytes": self.sizes._asdict(),
            "warnings": list(self.part.warnings),
        }


def export_to(folder: Path, scenario: Scenario, precision: Precision, *, overwrite: bool) -> Export:
    if precision not in get_args(Precision):
        raise ScenarioError(f"{argument('precision', precision)} must be float or double.")
    earlier = earlier_files(folder, overwrite=overwrite)
    scenario.require_accuracy()
    job = Job(scenario, precision)
    controller, refusal = _controller(job)
    part = Part({"LL_HAS_CONTROLLER": refusal is None}) | links_part(job) | controller
    if refusal is None:
        part |= Part(warnings=float_warnings(job))
    try:
        files = _files(job, part, refusal)
    except NotExportable as error:
        raise ScenarioError(f"{scenario.name} cannot be exported, because {error}.") from None
    write_folder(folder, files, earlier)
    for warning in part.warnings:
        log.warning(warning)
    return Export(job, folder, part, refusal)


def refusal_of(scenario: Scenario) -> str | None:
    """Why its controller cannot be exported, as a clause. None if it can."""
    _, refusal = _controller(Job(scenario, "double"))
    return refusal


def _files(job: Job, part: Part, refusal: str | None) -> dict[str, str | bytes]:
    files: dict[str, str | bytes] = {
        **sources(part, job.precision),
        **vector_files(job),
        **{f"example/{path.name}": path.read_text() for path in sorted(RUNTIME.glob("example/*"))},
        "example/model.h": model_header(job),
        "CMakeLists.txt": (RUNTIME / "top/CMakeLists.txt").read_text(),
        "README.md": readme(job, part, refusal),
        SCENARIO_FILE: job.scenario.to_toml(),
        **copies_of(job.scenario),
    }
    design = {
        "format": DESIGN_FORMAT,
        "precision": job.precision,
        "controller": refusal is None,
        **model_record(job.scenario),
        **part.record,
        "files": [*files, DESIGN_FILE],
    }
    return files | {DESIGN_FILE: to_json(design)}


def _controller(job: Job) -> tuple[Part, str | None]:
    try:
        return controller_part(job), None
    except NotExportable as error:
        return Part(), str(error)
