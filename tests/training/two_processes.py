"""Train with DDP on loopback, and save what each process saw. test_lightning.py runs this."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from braindecode.models import Deep4Net, EEGNet, ShallowFBCSPNet
from lightning import Callback, Trainer

import eegtl
from tests.support import noise_trials


class Seen(Callback):
    def __init__(self):
        self.epochs = []

    def on_train_epoch_start(self, trainer, module):
        self.epochs.append([])

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.epochs[-1] += batch[0][:, 0, 0].tolist()


def person(name, n_trials):
    trials = noise_trials(name, n_trials=n_trials)
    return replace(trials, X=np.tile(trials.X, 8))


if __name__ == "__main__":
    for cls, validation in ((EEGNet, 0.2), (ShallowFBCSPNet, 0), (Deep4Net, 0.2)):
        sources = [person("1", 31), person("2", 22)]
        data = eegtl.TrialsDataModule(sources, person("3", 33), batch_size=8, validation=validation)
        module, seen = eegtl.NetworkModule(cls(n_chans=3, n_outputs=2, n_times=512)), Seen()
        trainer = Trainer(
            strategy="ddp",
            accelerator="cpu",
            devices=2,
            max_epochs=2,
            callbacks=[seen],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )
        trainer.fit(module, data)
        first_samples = np.concatenate([source.X[:, 0, 0] for source in sources])
        result = {
            "seen": seen.epochs,
            "training_trials": sorted(first_samples[data.train_index].tolist()),
            "weights": {name: value.clone() for name, value in module.state_dict().items()},
            "test": trainer.test(module, data, verbose=False),
        }
        torch.save(result, Path(sys.argv[1], f"{cls.__name__}-{trainer.global_rank}.pt"))
        trainer.strategy.barrier()
