"""The picture of a twin experiment."""

from typing import TYPE_CHECKING

from jaxda.cases.case import Case, Twin
from jaxda.run.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(case: Case, twin: Twin, results: dict[str, Result]) -> "Figure":
    """The case's own figure or else every filter's error, over the first one's estimate."""
    if case.figure is not None:
        return case.figure(twin, results)

    from matplotlib.figure import Figure

    from jaxda import plot

    figure = Figure(figsize=(9, 7), layout="constrained")
    top, bottom = figure.subplots(2)
    for label, result in results.items():
        plot.error(result, twin.truth, label=label, ax=top)
    top.set_title(case.summary, fontsize="medium")
    label, result = next(iter(results.items()))
    plot.estimate(result, truth=twin.truth, ax=bottom)
    bottom.set_title(f"{label}: the first variable, at the end of the run", fontsize="medium")
    if len(result.times) > 1:
        bottom.set_xlim(result.times[-100:][0], result.times[-1])
    return figure
