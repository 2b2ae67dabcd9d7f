"""`jaxda twin`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter

from jaxda import cases
from jaxda.cases.figures import draw
from jaxda.cases.running import choose, score
from jaxda.cli.text import parse_settings, print_table, show_settings
from jaxda.core.base.checks import as_size
from jaxda.run.progress import host_bar

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
Filters = Annotated[
    tuple[str, ...],
    Parameter(name=["--filter", "--filters", "-f"], consume_multiple=True, negative=()),
]
Settings = Annotated[tuple[str, ...], Parameter(name="--set", consume_multiple=True, negative=())]


def twin(
    case: str,
    /,
    *,
    filters: Filters = (),
    settings: Settings = (),
    cycles: int | None = None,
    seed: int = 0,
    seeds: int = 1,
    plot: Path | None = None,
) -> None:
    """Run a case's filters on a simulated truth, and print their scores.

    Args:
        case: A name from `jaxda list`.
        filters: The filters to run, or "all". By default, the case's main ones.
        settings: Changes such as inflation=1.05, or LETKF.members=10 for one filter.
        cycles: The length of the run. By default, the case's own.
        seed: The seed of the truth, the observations and the filters.
        seeds: Repeat with this many seeds; print medians, and count the runs that diverged.
        plot: Write a picture of the last seed's run to this file.
    """
    chosen = cases.get(case)
    labels = [label for word in filters for label in word.split(",") if label]
    methods = choose(chosen, labels, parse_settings(settings))
    if plot is not None and not plot.parent.is_dir():
        raise ValueError(f"`--plot` is in the folder {plot.parent}, which does not exist.")
    if plot is not None and plot.suffix.lower() not in PICTURES:
        raise ValueError(f"`--plot` must end in {', '.join(PICTURES)}, but is {plot}.")
    numbers, results, world = [[] for _ in methods], {}, None
    with host_bar(None, case, as_size("--seeds", seeds) * len(methods)) as bar:
        for run in range(seed, seed + seeds):
            world = chosen.twin(run, cycles)
            for method, runs in zip(methods, numbers, strict=True):
                bar.advance(0, method.label)
                s = score(chosen, method, world)
                more = [float(extra(world, s.result)) for extra in chosen.scores.values()]
                runs.append([s.diverged, s.compile_seconds, s.run_seconds, s.rmse, s.spread, *more])
                if plot is not None and run == seed + seeds - 1:
                    results[method.label] = s.result
                bar.advance()
    length = cycles or chosen.cycles
    print_table(
        f"{chosen.summary}\n{length} cycles, scored after the first {chosen.scored(length).start}; "
        + (f"seed {seed}" if seeds == 1 else f"medians of seeds {seed} to {seed + seeds - 1}"),
        [
            "filter",
            "RMSE",
            "published",
            "spread",
            *chosen.scores,
            "diverged",
            "run",
            "compile",
            "settings",
        ],
        [_row(method, np.array(runs)) for method, runs in zip(methods, numbers, strict=True)],
    )
    sources = {method.source: [] for method in methods if method.source}
    for method in methods:
        sources.get(method.source, []).append(method.label)
    for source, cited in sources.items():
        print(f"Published by {source}: {', '.join(cited)}")
    if plot is not None and world is not None:
        draw(chosen, world, results).savefig(plot, dpi=120)
        print(f"Wrote {plot}")


def _row(method: cases.Method, runs: np.ndarray) -> list[str]:
    seconds, rmse, *others = np.median(runs[:, 2:], axis=0)
    return [
        method.label,
        f"{rmse:#.3g}",
        "" if method.published is None else f"{method.published:g}",
        *(f"{value:#.3g}" for value in others),
        f"{runs[:, 0].sum():.0f} of {len(runs)}",
        f"{seconds:.2f} s",
        f"{runs[:, 1].max():.1f} s",
        show_settings(method.settings),
    ]
