"""Vectors recorded from the Python loop, and the test that replays them."""

from lossyloop.export.parts import Job


def vector_files(job: Job, *, has_controller: bool) -> dict[str, str]:
    """By their paths in the folder."""
    return {}
