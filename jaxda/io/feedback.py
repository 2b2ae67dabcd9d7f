"""Feedback files: observations with what an analysis made of them, for DART's and JEDI's tools."""

from pathlib import Path

from jaxda.core.base.checks import as_choice
from jaxda.io.formats import dart, ioda
from jaxda.io.tables.feedback import Feedback

WRITERS = {"dart": dart.write, "ioda": ioda.write}


def write(path: Path, feedback: Feedback, format: str) -> None:
    """Write straight to a path, which should be a draft from `staged`."""
    writer = WRITERS[as_choice("format", format, tuple(WRITERS))]
    if len(feedback.values) == 0:
        raise ValueError("No observation has a value, so there is no feedback to write.")
    writer(path, feedback)
