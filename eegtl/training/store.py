"""Trained networks on disk, keyed by all that determines them."""

import copy
import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import nn

from eegtl.atomic import write_whole
from eegtl.data.trials import Trials
from eegtl.digest import digest, without_unused_additions
from eegtl.errors import EegtlError
from eegtl.networks.network import Network, restored_network
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.weights import FORMAT_VERSION, Weights, read_description
from eegtl.training.provenance import PEOPLE, Provenance
from eegtl.training.settings import TrainingSettings
from eegtl.training.workspace import Workspace

CHECKPOINT = "checkpoint.pt"
_CIRCUMSTANCES = "circumstances.json"


def stored_training(
    workspace: Workspace,
    module: nn.Module,
    train: Callable[[Path | None], object],
    *,
    determinants: object,
    model: str,
    sources: Sequence[Trials],
    settings: TrainingSettings,
    seed: int,
    alignment: str = "none",
    details: dict[str, Any],
    start: Weights | None = None,
) -> None:
    """Give `module` its trained weights: from the workspace, or else by calling `train(folder)`.

    Parameters
    ----------
    determinants
        All that decides the weights: architecture, settings, seed and the training `Trials`.
    model, sources, settings, seed, alignment
        Describe the training in model.json, and label its curve.
    details : dict
        Further JSON for model.json.
    start : Weights or None
        What the training starts from. The network remembers whom those had seen.
    """
    if workspace.folder is None:
        train(None)
        return
    subjects = list(dict.fromkeys(source.subject for source in sources))
    description = {
        "dataset": sources[0].info.dataset,
        "model": model,
        "seed": seed,
        "alignment": alignment,
        "kind": workspace.kind or ("individual" if len(subjects) == 1 else "shared"),
        "sources": subjects,
        **details,
        "training": settings.description(),
    }
    key = digest(FORMAT_VERSION, determinants)
    folder = workspace.folder / key
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        if "network" in details and not (folder / PEOPLE).exists():
            earlier = Provenance() if start is None else Provenance.of(start)
            earlier.including([*sources, *workspace.also_seen]).save(folder)
        if not _load_finished(module, folder):
            train(folder)
            weights = {k: v.clone().contiguous() for k, v in module.state_dict().items()}
            write_whole(folder / "weights.safetensors", save(weights))
            # Written last: it marks the training as finished.
            marker = {"format_version": FORMAT_VERSION, **description, **circumstances(folder)}
            write_whole(folder / "model.json", json.dumps(marker, indent=1))
            for name in (CHECKPOINT, _CIRCUMSTANCES):
                (folder / name).unlink(missing_ok=True)
    module.eval()
    workspace.used.append(key)


def network_details(
    network: Network, sources: Sequence[Trials], block: int | None
) -> dict[str, Any]:
    """Return what `load_network`, `model.weights` and the notebooks read of model.json."""
    return {
        "block": block,
        "classes": sources[0].info.classes,
        "band": sources[0].info.band,
        "causal": sources[0].info.causal,
        "network": without_unused_additions(NetworkSpec, asdict(network.spec)),
        "configuration": network.configuration(),
    }


def circumstances(folder: Path) -> dict[str, Any]:
    """Return what was noted of an unfinished training, by this process or an earlier one."""
    try:
        return dict(json.loads((folder / _CIRCUMSTANCES).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def note_circumstances(folder: Path, **facts: str) -> None:
    """Record how a training runs: for a resume, and in the end for model.json."""
    write_whole(folder / _CIRCUMSTANCES, json.dumps(circumstances(folder) | facts))


def load_network(folder: Path | str) -> Network:
    """Open a network that a run trained.

    Parameters
    ----------
    folder : path
        One of a run's `models/KEY` folders.

    Returns
    -------
    torch.nn.Module
        In evaluation mode. `.module` is the plain model; `.infer(X)` gives the logits of aligned
        trials, shape (n_trials, n_chans, n_times), and `.features(X)` the last layer's input.
    """
    folder = Path(folder)
    description = read_description(folder)
    try:
        weights = load_file(folder / "weights.safetensors")
    except (FileNotFoundError, SafetensorError):
        raise EegtlError(f"{folder / 'weights.safetensors'} is missing or damaged.") from None
    spec = NetworkSpec(**description["network"])
    return restored_network(spec, weights, description.get("configuration"))


def _load_finished(module: nn.Module, folder: Path) -> bool:
    if not (folder / "model.json").exists():
        return False
    fresh = copy.deepcopy(module.state_dict())
    try:
        json.loads((folder / "model.json").read_bytes())
        module.load_state_dict(load_file(folder / "weights.safetensors"))
    except FileNotFoundError:
        return False
    except (ValueError, SafetensorError, RuntimeError):
        module.load_state_dict(fresh)  # the weights that did fit were taken
        logging.getLogger(__name__).warning(f"{folder} is damaged, and is trained again.")
        return False
    return True
