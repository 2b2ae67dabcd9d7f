"""`jaxda tune`."""

from typing import Annotated

from cyclopts import Parameter

from jaxda import cases
from jaxda.cases.running import choose, score
from jaxda.cases.tuning import starting_values, tune_method
from jaxda.cli.text import parse_settings, print_table
from jaxda.cli.twin import Settings

Names = Annotated[tuple[str, ...], Parameter(name="--tune", consume_multiple=True, negative=())]


def tune(
    case: str,
    /,
    *,
    filter: Annotated[str | None, Parameter(alias="-f")] = None,
    settings: Settings = (),
    names: Names = (),
    cycles: int | None = None,
    seed: int = 0,
    steps: int = 100,
) -> None:
    """Tune one filter of a case from the observations alone; print it before and after.

    Args:
        case: A name from `jaxda list`.
        filter: The filter to tune. By default, the case's first.
        settings: Starting values and other changes, such as inflation=1.3.
        names: The settings to tune. By default inflation, half-width and the errors.
        cycles: The length of the run. By default, the case's own.
        seed: The seed of the truth, the observations and the filter.
        steps: The most steps to take.
    """
    chosen = cases.get(case)
    method, *_ = choose(chosen, [filter or chosen.methods[0].label], parse_settings(settings))
    twin, fresh = chosen.twin(seed, cycles), chosen.twin(seed + 1, cycles)
    initial = starting_values(method, twin, names)
    if not initial:
        raise ValueError(f"{method.label} has no setting to tune. Give one a start with `--set`.")
    fit = tune_method(method, twin, initial, steps)
    columns = []
    for values in (initial, fit.params):
        own, other = (score(chosen, method, world, **values) for world in (twin, fresh))
        scores = [own.rmse, own.spread, other.rmse]
        likelihood = f"{float(own.result.log_likelihood):.1f}"
        columns.append(
            [
                *(f"{values[name]:.4g}" for name in initial),
                likelihood,
                *(f"{s:#.3g}" for s in scores),
            ]
        )
    rows = [*initial, "log-likelihood", "RMSE", "spread", "RMSE on a fresh truth"]
    errors = [f"± {fit.stderr[row]:.2g}" if fit.stderr and row in initial else "" for row in rows]
    print_table(
        f"{chosen.summary}\n{method.label} over {len(twin.obs)} cycles: {fit.message}",
        ["", "before", "after", ""],
        zip(rows, *columns, errors, strict=True),
    )
