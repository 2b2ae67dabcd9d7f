import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxda as da

PROGRAM = Path(__file__).with_name("sharded_program.py")


def reports(*argument_lists):
    commands = ([sys.executable, PROGRAM, *arguments] for arguments in argument_lists)
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    try:
        return [json.loads(p.communicate(timeout=400)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.extended
def test_two_devices_give_the_one_device_answer_and_gradient():
    (report,) = reports([])
    assert report["difference"] < 1e-10 and report["shards"] == [[3, 71], [3, 71]]
    np.testing.assert_allclose(*report["slopes"], 1e-6)


@pytest.mark.extended
def test_two_processes_on_loopback_give_the_one_device_answer():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for report in reports(["0", port], ["1", port]):
        assert report["difference"] < 1e-10 and report["shards"] == [[3, 71]]


def test_a_filter_with_no_members_refuses_devices():
    problem = da.System(1.0, 1.0, obs_error=1.0), da.Gaussian(0.0, 1.0), da.Observations([1], [1])
    with pytest.raises(ValueError, match="`devices` splits an ensemble's members"):
        da.assimilate(da.KF(), *problem, devices=jax.devices())
    with pytest.raises(TypeError, match="`devices` must be devices"):
        da.assimilate(da.KF(), *problem, devices=2)
