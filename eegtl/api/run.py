"""Experiments from Python, with the command line's settings."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import open_dict

from eegtl.api.build import named_pipelines
from eegtl.api.compose import Overrides, as_words, configuration, plain_errors
from eegtl.api.job import run_job
from eegtl.data.checks import in_natural_order
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.evaluation.tables import read_table
from eegtl.progress import show_progress


def run(
    data: Sequence[Trials] | None = None,
    *,
    experiment: str = "loso_ea",
    pipelines: Sequence[Any] | Mapping[str, Any] | None = None,
    model: str | type | None = None,
    out: Path | str | None = None,
    overrides: Overrides = (),
) -> pd.DataFrame:
    """Run an experiment, as `eegtl train` does.

    Parameters
    ----------
    data : list of Trials, or None
        One per session of each subject. None loads what `overrides` say: simulated by default.
    experiment : str
        The name of an experiment, such as `loso_ea` or `calibration_curve`.
    pipelines : list or dict, or None
        Instead of the experiment's: names, `Method` objects, or scikit-learn classifiers of
        trials. The keys of a dict name them in the results.
    model : str, a `torch.nn.Module` class, or None
        The network of the pipelines that are given by name.
    out : path or None
        The run folder; by default `runs/EXPERIMENT_DATA`.
    overrides : dict, or list of str
        Other settings: `{"trainer.max_epochs": 40}`, or `["trainer.max_epochs=40"]`. In a dict,
        the parts of a training may be objects: `{"trainer.objective": eegtl.CORAL()}`.

    Returns
    -------
    pandas.DataFrame
        The run folder's results.csv: a row per pipeline and target session.

    Examples
    --------
    >>> results = eegtl.run(pipelines=["tangent", "ea_tangent"], overrides={"calibration": 8})
    >>> results.groupby("pipeline")["score"].mean()
    """
    show_progress()
    dataset = None if data is None else in_natural_order(data)
    words = as_words(overrides)
    if dataset and (unused := [word for word in words if re.match(r"\+*data[.=]", word)]):
        raise EegtlError(
            f"{unused[0].rstrip('=')} does not apply to Trials that are loaded already. Give such "
            "settings to Trials.from_arrays or Trials.from_epochs."
        )
    if out is None and dataset:
        out = Path("runs") / f"{experiment}_{Path(dataset[0].info.dataset).name}"
    given = {} if pipelines is None else named_pipelines(pipelines)
    values = {
        "experiment": experiment,
        "model": model,
        "pipelines": None if pipelines is None else list(given),
        "out": None if any(word.startswith("out=") for word in words) else out,
    }
    with plain_errors():
        cfg = configuration({k: v for k, v in values.items() if v is not None}, overrides)
        if dataset:
            with open_dict(cfg):
                cfg.data = {"source": "memory"}
        results = run_job(cfg, dataset, given=given) / "results.csv"
    return read_table(results) if results.exists() else pd.DataFrame()
