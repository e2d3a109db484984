"""The constants of the controller."""

from lossyloop.export.parts import Job, NotExportable, Part


def controller_part(job: Job) -> Part:
    raise NotExportable(f'controller.kind = "{job.scenario.controller.kind}" has no twin in C')
