import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.cli import main

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture
def command(tmp_path, monkeypatch):
    """The arguments that update three small members, in a folder that holds them."""
    monkeypatch.chdir(tmp_path)
    grid = {"lat": [0.0, 10.0], "lon": [0.0, 10.0]}
    for k in range(3):
        xr.Dataset({"sst": (("lat", "lon"), np.full((2, 2), 20.0 + k))}, grid).to_netcdf(f"{k}.nc")
    rows = ["Date;Buoy;Lat;Lon;T;Set", "03/04/2017;A;5;5;23,0;x", "03/04/2017;B;2;2;-999;x"]
    (tmp_path / "obs.csv").write_text("\n".join([*rows, "03/04/2017;C;2;2;0;y"]))
    return [
        "update",
        "0.nc",
        "1.nc",
        "2.nc",
        "--obs",
        "obs.csv",
        "--out",
        "new",
        "--error-std",
        "1",
    ]


def test_messages_name_options_and_the_options_work(command, capsys):
    assert main(command) == 1
    assert "Set `--dayfirst` or `--no-dayfirst`" in capsys.readouterr().err
    command += ["--dayfirst", "--where", "set=x", "--start", "2017-04-01"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "`--missing -999`" in printed.err
    assert "sst assimilated 1 2 1" in " ".join(printed.out.split())
    assert np.allclose(xr.load_dataset("new/1.nc")["sst"], 22)
    assert main(command) == 1
    assert "`--overwrite`" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--missing", "-999"]) == 0
    assert capsys.readouterr().err == ""


KILLED_WHILE_WRITING = """
import os, signal, sys
from jaxda.cli import main
from jaxda.offline import stages

def copyfile(source, draft):
    if source.name == "1.nc":
        draft.write_bytes(source.read_bytes()[:100])
        os.kill(os.getpid(), signal.SIGKILL)
    return whole(source, draft)

whole, stages.shutil.copyfile = stages.shutil.copyfile, copyfile
main(sys.argv[1:])
"""


@pytest.mark.extended
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_in_the_middle_of_an_update_in_place_damages_nothing(command, tmp_path):
    command[command.index("new")] = "."
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    arguments = [sys.executable, "-c", KILLED_WHILE_WRITING, *command, "--dayfirst", "--overwrite"]
    assert subprocess.run(arguments, capture_output=True).returncode == -signal.SIGKILL
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before


def test_real_buoys_improve_ersst_at_withheld_buoys(shared_data, tmp_path, capsys):
    """The members are each February to April outside 2017; every third buoy is withheld."""
    buoys = shared_data / "tao_buoy_sst_2017.csv"
    with xr.open_dataset(shared_data / "ersstv5_2010_2020.nc", mask_and_scale=False) as ersst:
        dates = ersst["time"].dt
        ersst.sel(time=dates.month.isin([2, 3, 4]) & (dates.year != 2017)).to_netcdf(
            tmp_path / "sst.nc"
        )
    withheld = sorted(set(pd.read_csv(buoys)["station"]))[::3]
    command = [
        "update",
        tmp_path / "sst.nc",
        "--member",
        "time",
        "--obs",
        buoys,
        "--out",
        tmp_path / "new",
    ]
    command += [
        "--error-std",
        "0.3",
        "--half-width",
        "2000",
        "--start",
        "2017-03-01",
        "--end",
        "2017-04-01",
    ]
    assert main([*map(str, command), "--withhold", *withheld]) == 0
    rows = pd.read_csv(tmp_path / "new/fates.csv").query("fate == 'withheld'")
    before, after = (
        np.sqrt(np.mean((rows["value"] - rows[k]) ** 2)) for k in ("forecast", "analysis")
    )
    with capsys.disabled():
        print(f"\nRMSE of {len(rows)} withheld records: {before:.3f} K before, {after:.3f} K after")
    assert after < before
