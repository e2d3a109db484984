"""From a scenario to a folder of C."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from lossyloop.export.controller import controller_part
from lossyloop.export.folder import DESIGN_FILE, DESIGN_FORMAT, earlier_files, write_folder
from lossyloop.export.links import links_part
from lossyloop.export.parts import Job, NotExportable, Part, Precision
from lossyloop.export.sources import sources
from lossyloop.export.vectors import vector_files
from lossyloop.launch.record.folders import to_json
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario


@dataclass(frozen=True, eq=False)
class Export:
    job: Job
    folder: Path
    part: Part
    refusal: str | None  # why the controller is left out, if it is

    @property
    def record(self) -> dict[str, Any]:
        return {
            "folder": str(self.folder),
            "precision": self.job.precision,
            "controller": self.refusal is None,
            "refusal": self.refusal,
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
    try:
        files = sources(part, precision) | vector_files(job, has_controller=refusal is None)
    except NotExportable as error:
        raise ScenarioError(f"{scenario.name} cannot be exported, because {error}.") from None
    design = {"format": DESIGN_FORMAT, "precision": precision, **part.record}
    files[DESIGN_FILE] = to_json(design | {"files": [*files, DESIGN_FILE]})
    write_folder(folder, files, earlier)
    return Export(job, folder, part, refusal)


def _controller(job: Job) -> tuple[Part, str | None]:
    try:
        return controller_part(job), None
    except NotExportable as error:
        return Part(), str(error)
