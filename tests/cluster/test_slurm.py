"""A study through a real one-node Slurm. Opt in with EPISENSE_TEST_SLURM=1, as root.

It needs Debian's slurm-wlm and munge, and a host name that resolves to loopback, where Slurm then listens.
"""

import os
import socket
import subprocess
from contextlib import ExitStack

import pytest
from commands import assert_same_bits, episense, wait_for

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(
        os.environ.get("EPISENSE_TEST_SLURM") != "1", reason="opt in with EPISENSE_TEST_SLURM=1"
    ),
]

CONFIGURATION = """
ClusterName=episense
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=short Nodes={host} Default=YES State=UP
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    host = socket.gethostname().partition(".")[0]
    assert socket.gethostbyname(host).startswith("127."), "Slurm would listen beyond loopback"
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = [each.getsockname()[1] for each in (first, second)]
    (tmp_path / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=tmp_path))
    (tmp_path / "munge.key").write_bytes(os.urandom(128))
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munged = [
        "munged",
        "--foreground",
        "--force",
        *(f"--{flag}={tmp_path}/munge.{end}" for flag, end in files.items()),
    ]
    with ExitStack() as stack:
        for command in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            process = subprocess.Popen(command, cwd=tmp_path)
            stack.callback(process.wait)
            stack.callback(process.terminate)
            wait_for((tmp_path / "munge.socket").exists, 20)
        wait_for(lambda: output("sinfo", "--noheader", "--format=%t") == "idle", 60)
        yield


def test_a_study_runs_on_slurm_and_leaves_no_job(slurm, tmp_path):
    (tmp_path / "slurm.toml").write_text(
        f'kind = "slurm"\njobs = 2\nworker_timeout = 120\n'
        f'[options]\ncores = 1\nmemory = "1GB"\nqueue = "short"\n'
        f'log_directory = "{tmp_path}"\nscheduler_options.host = "127.0.0.1"\n'
        'worker_extra_args = ["--host=127.0.0.1"]'
    )
    study = ["run", "verma2025", "--samples", 4096, "--no-figures", "-o"]
    episense(*study, tmp_path / "slurm.zarr", "--cluster", tmp_path / "slurm.toml")
    episense(*study, tmp_path / "here.zarr")
    assert_same_bits(tmp_path / "slurm.zarr", tmp_path / "here.zarr")
    wait_for(lambda: not output("squeue", "--noheader"), 60)
