import numpy as np
import pytest

import jaxda as da
from jaxda.cases.running import score
from jaxda.cases.squared import FULL_RUNS


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_both_filters_track_the_truth_and_the_adaptive_one_saves_runs(seed):
    case = da.cases.get("squared")
    twin = case.twin(seed)
    full, adaptive = (score(case, case.method(label), twin) for label in ("UKF", "AdaptiveUKF"))
    info, scored = adaptive.result.info, case.scored(case.cycles)
    assert set(info.model_rank.tolist()) == {32} and set(info.obs_rank.tolist()) == {20}
    dimension = np.asarray(info.rank)[scored] + 32 + 20
    bands = {
        "mean L": (69.2, dimension.mean(), 71.5),
        "least L": (68, dimension.min(), 77),
        "most L": (68, dimension.max(), 77),
        "full RMSE": (0.031, full.rmse, 0.043),
        "adaptive RMSE": (0.030, adaptive.rmse, 0.043),
        "RMSE ratio": (0.92, adaptive.rmse / full.rmse, 1.10),
        "full spread": (0.073, full.spread, 0.089),
        "adaptive spread": (0.067, adaptive.spread, 0.081),
        "variance ratio": (0.75, (adaptive.spread / full.spread) ** 2, 0.93),
        "full NIS": (0.17, full.result.info.nis[scored].mean(), 0.26),
        "adaptive NIS": (0.17, info.nis[scored].mean(), 0.26),
        "share of runs": (0, info.model_runs[scored].mean() / FULL_RUNS, 0.70),
    }
    print(", ".join(f"{name} {value:.4g}" for name, (_, value, _) in bands.items()))
    assert [name for name, (low, value, high) in bands.items() if not low <= value <= high] == []
