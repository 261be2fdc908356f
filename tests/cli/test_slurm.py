"""The preset on a real SLURM of one node, which scripts/with-slurm starts on loopback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from eegtl.cli.main import main
from eegtl.evaluation.tables import read_table
from tests.support import TINY

ROOT = Path(__file__).parents[2]
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare")


def require_slurm():
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        pytest.skip(f"SLURM is not installed: {', '.join(missing)} missing")
    if os.geteuid() != 0:
        pytest.skip("only root can start SLURM's daemons")
    namespaces = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "true"]
    if subprocess.run(namespaces, capture_output=True).returncode:
        pytest.skip("this system allows no namespaces, which keep SLURM on loopback")


def test_a_sweep_survives_a_requeue_and_a_time_limit(tmp_path):
    require_slurm()
    settings = [*TINY, "pipelines=[ea_online]", "trainer.max_epochs=4"]
    sweep = ["targets=1,2", "trainer.checkpoint_seconds=0", f"out={tmp_path / 'cluster'}"]
    driver = [sys.executable, "-m", "tests.cli.under_slurm", tmp_path, *settings, *sweep]
    done = subprocess.run(
        [ROOT / "scripts" / "with-slurm", *driver], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr

    requeued, out_of_time = (
        "".join(path.read_text() for path in tmp_path.rglob(f"*_{task}_0_log.*")) for task in "01"
    )
    assert "DUE TO JOB REQUEUE" in requeued
    assert "Caught signal SIGUSR2" in out_of_time
    assert "resuming at epoch 2" in requeued
    assert "resuming at epoch 2" in out_of_time

    assert main(["train", *settings, "targets=[1,2]", f"out={tmp_path / 'local'}"]) == 0
    cluster, local = (
        read_table(tmp_path / run / "predictions.csv") for run in ("cluster", "local")
    )
    pd.testing.assert_frame_equal(cluster, local, atol=1e-4)
