import os
import subprocess
import sys

import pytest

import jaxda as da
from jaxda.cli import CACHE_BYTES, main


def rows(output):
    return {words[0]: words[1:] for words in map(str.split, output.splitlines()) if words}


def test_list_shows_cases_and_filters(capsys):
    assert main(["list"]) == 0
    assert {*da.cases.names(), "lorenz96", "LETKF", "KF"} <= set(rows(capsys.readouterr().out))


def test_twin_prints_scores_beside_the_published_ones_and_writes_a_plot(capsys, tmp_path):
    options = ["--cycles", "30", "--seed", "2", "--set", "EKF.inflation=1.5"]
    assert (
        main(["twin", "lorenz63", "-f", "oi,EKF", *options, "--plot", str(tmp_path / "a.png")]) == 0
    )
    table, twin = rows(capsys.readouterr().out), da.cases.get("lorenz63").twin(2, 30)
    result = da.assimilate(da.EKF(inflation=1.5), twin.system, twin.prior, twin.obs, throw=False)
    scores = da.metrics.rmse(result.mean, twin.truth), da.metrics.spread(result.std)
    # A changed setting has no published figure, so the spread follows the RMSE at once.
    assert list(map(float, table["EKF"][:2])) == pytest.approx(
        [float(s[15:].mean()) for s in scores], 5e-3
    )
    assert table["OI"][1] == "1.25"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_tune_prints_settings_and_scores_before_and_after(capsys):
    assert (
        main(
            [
                "tune",
                "lorenz63",
                "-f",
                "OI",
                "--set",
                "obs_error=50",
                "--tune",
                "obs_error",
                "--cycles",
                "30",
            ]
        )
        == 0
    )
    table = rows(capsys.readouterr().out)
    (before, after), errors = map(float, table["obs_error"]), list(map(float, table["spread"]))
    assert before == 50 and after < 10 and errors[1] < errors[0]
    assert float(table["log-likelihood"][1]) > float(table["log-likelihood"][0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["twin", "[lorenz]"], "no case '[lorenz]'. The cases are"),
        (["twin", "lorenz63", "-f", "magic"], "no filter 'magic'"),
        (["twin", "lorenz63", "--set", "colour=1"], "has a setting 'colour'"),
        (["twin", "lorenz63", "--set", "inflation"], "name=value"),
        (["twin", "lorenz63", "--cycles", "0"], "`cycles` is 0"),
        (["twin", "lorenz63", "--plot", "no/such/a.png"], "does not exist"),
        (["twin", "lorenz63", "--plot", "a.doc"], "`--plot` must end in"),
    ],
)
def test_bad_arguments_get_one_line_and_a_failing_status(capsys, arguments, message):
    assert main(arguments) == 1
    assert message in capsys.readouterr().err


@pytest.mark.extended
def test_compiled_programs_are_cached_between_commands(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    command = [sys.executable, "-m", "jaxda", "twin", "lorenz63", "-f", "EKF", "--cycles", "4"]
    logs = [
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
        for _ in "12"
    ]
    assert ["cache hit for 'jit__loop'" in log for log in logs] == [False, True]


@pytest.mark.extended
def test_the_cache_is_bounded_and_float32_is_honored(tmp_path):
    pytest.importorskip("filelock")
    (old := tmp_path / "jaxda" / "old-cache").parent.mkdir()
    with old.open("wb") as file:
        file.truncate(CACHE_BYTES)
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1", "JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-m", "jaxda", "twin", "lorenz63", "-f", "EKF", "--cycles", "4"]
    log = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "float32[" in log.stderr and "float64[" not in log.stderr
    assert not old.exists() and list(old.parent.glob("*-cache"))
