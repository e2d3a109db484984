"""`lossyloop.export`."""

import logging
from os import PathLike
from pathlib import Path

from lossyloop._studies.result import Result
from lossyloop.export.exporting import export_to
from lossyloop.export.parts import Precision
from lossyloop.reports import export_text
from lossyloop.reports.pages.export_page import export_page
from lossyloop.scenario.load import Source, load_scenario


def export(
    scenario: Source = None,
    *,
    out: str | PathLike[str],
    precision: Precision = "float",
    overwrite: bool = False,
) -> Result:
    """Write the controller and the actuator as C99 for a microcontroller.

    Args:
        scenario: A Scenario, a TOML file's path or a mapping of tables.
        out: The folder.
        precision: "float" or "double".
        overwrite: Replace an earlier export in `out`.

    Returns:
        What `lossyloop export --json` prints. If its "controller" is false, the folder holds only
        the actuator, and "refusal" says why.
    """
    found = export_to(Path(out), load_scenario(scenario), precision, overwrite=overwrite)
    if found.refusal:
        logging.getLogger("lossyloop").warning(export_text.refusal(found))
    return Result(found.record).shown_as(export_page(found))
