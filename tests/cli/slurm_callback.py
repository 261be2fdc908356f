"""Keeps a SLURM job in the middle of its training until it is interrupted."""

import os
import time
from pathlib import Path

from lightning import Callback


class Hold(Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 2 and "SLURM_RESTART_COUNT" not in os.environ:
            job = "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format_map(os.environ)
            Path(self.folder, f"{job}.held").touch()
            time.sleep(600)
