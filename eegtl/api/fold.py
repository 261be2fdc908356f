"""From a row of results back to its network, its trials and its curves."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import yaml

from eegtl.alignment.signal import align, whiten
from eegtl.arrays import FloatArray
from eegtl.data.names import as_text, listing, loose
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import EegtlError, check_choice
from eegtl.evaluation.metrics import scores
from eegtl.evaluation.protocols import Case, Protocol, Selection
from eegtl.evaluation.swept import split_label, swept_columns
from eegtl.methods.aligned import AlignedMethod
from eegtl.methods.base import Access
from eegtl.methods.deep.recoloured import average_colour
from eegtl.methods.deep.shared import SharedNetwork, mean_probabilities
from eegtl.networks.tensors import in_batches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from eegtl.networks.network import Network

_NAMES = ("dataset", "pipeline", "subject", "session", "source", "model", "extra_sources")
_CASE_KEYS = ("split", "calibration")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, eq=False)
class FoldResult:
    """A row of results, with what lies behind it. Networks and trials load when first used.

    Attributes
    ----------
    row : pandas.Series
        Of `Results.folds`.
    where : dict
        What sets the row apart from the pipeline's others on this subject.
    folders : list of pathlib.Path
        Of the row's networks.
    curves : pandas.DataFrame
        Their rows of curves.csv.
    """

    row: pd.Series
    where: dict[str, Any]
    folders: list[Path]
    curves: pd.DataFrame
    # What the run folder holds of the row, and how to get the EEG that it does not hold.
    outcome: dict[str, Any]
    protocol: Protocol
    settings: dict[str, Any]
    load_dataset: Callable[[], Sequence[Trials]]

    def __repr__(self) -> str:
        return (
            f"FoldResult({self.row['pipeline']!r}, subject={self.row['subject']!r}, {self.where})"
        )

    @cached_property
    def networks(self) -> list[Network]:
        """As `load_network` gives them: trained, and not yet adapted to the target."""
        from eegtl.training.store import load_network

        if not self.folders:
            raise EegtlError(f"{self.row['pipeline']} has no trained network.")
        return [load_network(folder) for folder in self.folders]

    @property
    def network(self) -> Network:
        """The row's only network."""
        if len(self.folders) > 1:
            choices = []
            for folder in self.folders:
                facts = read_description(folder)
                sources = listing(facts.get("sources", ()), 4)
                choices.append(f"{folder.name} (seed {facts.get('seed')}, sources {sources})")
            raise EegtlError(
                f"{self.row['pipeline']} has {len(choices)} networks. Take `networks`, or choose "
                f"one with where={{'training': KEY}}: {listing(choices, separator='; ')}."
            )
        return self.networks[0]

    @cached_property
    def dataset(self) -> Sequence[Trials]:
        """All sessions of the row's dataset, as recorded."""
        return self.load_dataset()

    @property
    def raw_trials(self) -> Trials:
        """The test trials, not aligned."""
        return self._for_network(Selection(self._case.target, self._case.test).trials())

    @cached_property
    def trials(self) -> Trials:
        """The test trials with their labels, aligned as the network got them."""
        if not self.reproduces:
            logger.warning(
                f"The networks of {self.row['pipeline']} alone do not give its predictions. It "
                "also adapts them, combines them or damps the trials; you get them as trained."
            )
        return replace(self.raw_trials, X=self._aligned)

    @cached_property
    def reproduces(self) -> bool:
        """Whether `probabilities` are the row's predictions; if none were kept, its score."""
        found, test = self.probabilities(), self.raw_trials
        if stored := self.outcome["predictions"]:
            expected = np.transpose([stored[f"p_{name}"] for name in test.info.classes])
            return bool(np.allclose(found, expected, atol=1e-3))
        score = scores(test.labels, found, test.info.paradigm)["score"]
        return bool(np.isclose(score or 0.0, self.row["score"]))

    def probabilities(self) -> FloatArray:
        """Return the networks' mean answer to `trials`, shape (n_trials, n_classes)."""
        return mean_probabilities(self.networks, self._aligned)

    def features(self, session: Trials, *, aligned: bool = True) -> FloatArray:
        """Return the last layer's input, shape (n_trials, n_features), for any raw session.

        The session is aligned as the sources were. With `aligned=False` a network that expects
        whitened trials gets them only scaled to unit variance.
        """
        X, alignment = self._for_network(session).X, self._alignment["alignment"]
        if aligned:
            X = self._recoloured(align(X, alignment, self._alignment["block"]))
        elif alignment != "none":
            X = X * (self._aligned.std() / X.std())
        return in_batches(self.network.features, X).reshape(len(X), -1)

    def saliency(self) -> pd.DataFrame:
        """Return how much the decisions depend on each frequency (rows, Hz) and time (columns, s).

        It is gradient times input in the time-frequency plane, as shares that sum to 1.
        """
        from eegtl.networks.explain import saliency

        sfreq = self.trials.info.sfreq
        shares, frequencies, times = saliency(self.network.module, self.trials.X, sfreq)
        return pd.DataFrame(shares, frequencies, times).rename_axis(index="Hz", columns="s")

    def patterns(self) -> pd.DataFrame:
        """Return how each electrode (rows) correlates with the evidence for each class (columns).

        An electrode stands for its log power, or for P300 its amplitude at the most telling time.
        """
        from eegtl.networks.explain import patterns

        info, logits = self.trials.info, in_batches(self.network.infer, self.trials.X)
        values = patterns(self.raw_trials.X, logits, evoked=info.paradigm == "p300")
        return pd.DataFrame(values, list(info.ch_names), list(info.classes))

    def plot_scalp(self, values: Any, axes: Axes, limit: float | None = None) -> None:
        """Draw a value per channel on a head, or as bars if under four have a 10-05 name."""
        from eegtl.report.scalp import draw_scalp

        values, ch_names = np.asarray(values, dtype=float), self.networks[0].spec.ch_names
        if values.shape != (len(ch_names),):
            raise EegtlError(f"Give a value for each of {len(ch_names)} channels: {values.shape}.")
        draw_scalp(axes, values, ch_names, limit or np.abs(values).max() or 1.0)

    @cached_property
    def _description(self) -> dict[str, Any]:
        assert self.networks  # raises if there is none, or if its folder is gone
        return read_description(self.folders[0])

    @cached_property
    def _case(self) -> Case:
        keys = self.outcome["keys"]
        sessions = by_subject(self.dataset)[keys["subject"]]
        if self.protocol.name != "cross_session":
            sessions = [trials for trials in sessions if trials.session == keys["session"]]
        for case in self.protocol.subject_cases(sessions, keys["seed"]):
            same_draw = all(case.keys.get(key) == keys.get(key) for key in _CASE_KEYS)
            if same_draw and case.target.session == keys["session"]:
                return case
        raise EegtlError(f"The run's protocol does not divide session {keys['session']} like this.")

    @cached_property
    def _alignment(self) -> dict[str, Any]:
        """The settings of `AlignedMethod` that the network's pipeline had."""
        access = Access(self.row["target_access"])
        # A pipeline that was given as an object left no settings, but its access tells.
        implied = "offline" if access.offline else "running" if access.streams else "calibration"
        stated = _settings_of_network(self.settings) or {}
        names = {field.name for field in fields(AlignedMethod)}
        settings: dict[str, Any] = {"alignment": "ea", "block": 24, "reference": implied}
        settings |= {key: value for key, value in stated.items() if key in names}
        # A recoloured network was handed its trials ready, and knows of no alignment.
        if self._description["kind"] != "recoloured":
            settings |= {key: self._description[key] for key in ("alignment", "block")}
        if settings["alignment"] == "none":
            settings["reference"] = "calibration"
        return settings

    @cached_property
    def _aligned(self) -> FloatArray:
        aligner, case = SharedNetwork(**self._alignment), self._case
        aligner.calibrate(self._for_network(case.calibration.trials()).unlabelled())
        if not Access(self.row["target_access"]).offline:
            return self._recoloured(aligner.aligned(self.raw_trials))
        rest = self._recoloured(aligner.aligned(self._for_network(case.rest.trials())))
        return rest if case.rest.index is None else rest[np.isin(case.rest.index, case.test)]

    def _recoloured(self, X: FloatArray) -> FloatArray:
        if self._description["kind"] != "recoloured":
            return X
        sources = [each for each in self.dataset if each.subject in self._description["sources"]]
        if self.protocol.name == "within_subject":
            earlier = self.protocol.earlier_sessions(self.dataset)
            sources = [s for s in sources if s.subject != self.row["subject"] or s in earlier]
        if not sources:
            raise EegtlError(
                "The network's colour is that of another dataset, which is not loaded."
            )
        return whiten(average_colour(sources), X)

    def _for_network(self, trials: Trials) -> Trials:
        """A network of a borrowed dataset does without the channels that were guessed there."""
        wanted, names = self.networks[0].spec.ch_names, trials.info.ch_names
        if wanted == names:
            return trials
        if not set(wanted) <= set(names):
            raise EegtlError(f"The network of {self.row['pipeline']} does not read these channels.")
        X = trials.X[:, [names.index(name) for name in wanted]]
        return replace(trials, X=X, info=replace(trials.info, ch_names=wanted, guessed=()))


def read_description(folder: Path) -> dict[str, Any]:
    """Return a network's model.json, or nothing if its folder was deleted."""
    path = folder / "model.json"
    return json.loads(path.read_bytes()) if path.exists() else {}


def identifying_columns(rows: pd.DataFrame) -> list[str]:
    """Return the columns besides `pipeline` and `subject` that can tell rows apart."""
    keys = ("model", "seed", "session", "source", *_CASE_KEYS, "own_sources", "extra_sources")
    return [key for key in dict.fromkeys([*swept_columns(rows), *keys, "dataset"]) if key in rows]


def only_row(rows: pd.DataFrame, pipeline: str, wanted: Mapping[str, Any]) -> pd.Series:
    """Return the one row of `pipeline` that has the wanted values, or list the choices."""
    columns = identifying_columns(rows)
    unlabelled = rows["pipeline"].map(lambda name: split_label(name)[0])
    check_choice("pipeline", pipeline, dict.fromkeys([*unlabelled, *rows["pipeline"]]))
    rows = rows[(unlabelled == pipeline) | (rows["pipeline"] == pipeline)]
    for key, value in wanted.items():
        check_choice("setting in where", key, ["pipeline", "subject", *columns])
        matching = _matching(rows[key], value, is_name=key in _NAMES)
        if not matching.any():
            present = listing(map(as_text, rows[key].dropna().unique()), 30)
            raise EegtlError(
                f"No such row of {pipeline} has {key}={value!r}. They have: {present}."
            )
        rows = rows[matching]
    if len(rows) == 1:
        return rows.iloc[0]
    open_keys = [key for key in ("subject", *columns) if rows[key].nunique(dropna=False) > 1]
    choices = []
    for key in open_keys or ["pipeline"]:
        values = [plain_value(value) for value in rows[key].drop_duplicates()]
        choices.append(f"{key}: {listing(map(repr, values), 30)}")
    raise EegtlError(
        f"{len(rows)} rows of {pipeline} fit. Choose with subject= and where={{...}} among "
        f"{'; '.join(choices)}."
    )


def plain_value(cell: Any) -> Any:
    """Return a table's cell as one would write it in `where`."""
    if pd.isna(cell):
        return None
    return cell.item() if isinstance(cell, np.generic) else cell


def _matching(cells: pd.Series, wanted: Any, *, is_name: bool) -> pd.Series:
    """Return where the cells hold `wanted`, which may be spelt as in Python or as in a command."""
    exact = cells.map(as_text) == as_text(wanted)
    if exact.any():
        return exact
    if is_name:
        return cells.map(loose) == loose(wanted)
    return cells.map(lambda cell: _meaning(cell) == _meaning(wanted)).astype(bool)


def _meaning(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    if not isinstance(value, str):
        return None if isinstance(value, float) and np.isnan(value) else value
    with suppress(ValueError):
        return float(value)
    with suppress(yaml.YAMLError):
        return yaml.safe_load(value)
    return value


def _settings_of_network(settings: Any) -> dict[str, Any] | None:
    """Return the settings of the first method with a recipe, which may be an ensemble's member."""
    if not isinstance(settings, dict):
        return None
    if "recipe" in settings:
        return settings
    return next(filter(None, map(_settings_of_network, settings.values())), None)
