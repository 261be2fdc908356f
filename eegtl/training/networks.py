"""From a recipe and source domains to a trained network."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.networks.mistakes import check_own_network
from eegtl.networks.network import Network
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.tensors import in_batches
from eegtl.training.batches import ArrayDataModule
from eegtl.training.datamodule import TrialsDataModule
from eegtl.training.devices import training_device
from eegtl.training.fit import check_training, fit_network
from eegtl.training.passes import quicker_pass
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.start import recolour, starting_network
from eegtl.training.store import network_details, stored_training
from eegtl.training.workspace import Workspace


def trained_network(
    recipe: Recipe,
    sources: Sequence[Trials],
    workspace: Workspace,
    *,
    alignment: str,
    block: int | None,
    seed: int,
    unlabelled: FloatArray | None = None,
    data_module: type[TrialsDataModule] = TrialsDataModule,
) -> Network:
    """Return the network trained on the aligned sources, training it only if it is not stored.

    `unlabelled` is the target's aligned trials, for an objective that reads them.
    """
    network, loaded = starting_network(recipe, sources[0], seed)
    spec, settings, start = network.spec, recipe.training, recipe.start
    if spec.form.recolour and alignment != "none":
        recolour(network, sources, start)
    if recipe.train == "none":
        return network.eval()
    block = None if alignment == "none" else block

    def train(folder: Path | None) -> None:
        data = data_module(
            sources,
            alignment=alignment,
            block=block,
            batch_size=settings.batch_size,
            validation=settings.validation,
            seed=seed,
            augmentations=settings.augmentations,
            in_memory=settings.in_memory,
        )
        data.unlabelled = unlabelled
        title = f"{recipe.short_name}, alignment {alignment}"
        if recipe.train == "head":
            fit_network(network.head, _features(network, data, settings), settings, folder, title)
        else:
            fit_network(quicker_pass(network, settings, folder), data, settings, folder, title)

    determinants: list[object] = [spec, settings, alignment, block, seed, list(sources)]
    determinants += recipe.code.values()
    if unlabelled is not None:
        determinants.append(unlabelled)
    details = network_details(network, sources, block)
    if recipe.train != "all":
        determinants.append(recipe.train)
        details["train"] = recipe.train
    if start is not None and loaded is not None:
        determinants.append(start.digest)
        details["start"] = {"weights": start.source, "digest": start.digest, **asdict(loaded)}
    stored_training(
        workspace,
        network.module,
        train,
        determinants=determinants,
        model=recipe.short_name,
        sources=sources,
        settings=settings,
        seed=seed,
        alignment=alignment,
        details=details,
        start=start,
    )
    return network.eval()


def _features(
    network: Network, data: ArrayDataModule, settings: TrainingSettings
) -> ArrayDataModule:
    """Return the same examples as the head sees them. The layers before it run once."""
    device = training_device(settings.accelerator)

    def features(X: FloatArray) -> FloatArray:
        return in_batches(lambda X: network.features(X.to(device)).cpu(), X, settings.batch_size)

    network.eval().to(device)
    chunks = [features(X) for X in data.chunks()]
    unlabelled = None if data.unlabelled is None else features(data.unlabelled)
    network.cpu()
    return ArrayDataModule(
        lambda: iter(chunks),
        data.y,
        data.n_classes,
        batch_size=settings.batch_size,
        validation=settings.validation,
        seed=data.seed,
        balance=data.balance,
        domains=data.domains,
        unlabelled=unlabelled,
        copy=False,
    )


def check_recipe(recipe: Recipe, spec: NetworkSpec, needs_features: bool = False) -> None:
    """Raise now whatever would stop the training later."""
    check_training(recipe.training)
    check_own_network(spec)
    network = Network(spec)
    if needs_features or recipe.train == "head":
        network.head.eval()
