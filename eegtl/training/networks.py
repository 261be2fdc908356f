"""From a recipe and source domains to a trained network."""

from collections.abc import Sequence
from pathlib import Path

from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.networks.mistakes import check_own_network
from eegtl.networks.network import Network
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.tensors import seeded
from eegtl.training.datamodule import TrialsDataModule
from eegtl.training.fit import check_training, fit_network
from eegtl.training.passes import quicker_pass
from eegtl.training.settings import Recipe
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
    spec, settings = recipe.spec(sources[0]), recipe.training
    network = seeded(lambda: Network(spec), seed)
    block = None if alignment == "none" else block

    def train(folder: Path | None) -> None:
        trained = quicker_pass(network, settings, folder)
        data = data_module(
            sources,
            alignment=alignment,
            block=block,
            batch_size=settings.batch_size,
            validation=settings.validation,
            seed=seed,
            augmentations=settings.augmentations,
        )
        data.unlabelled = unlabelled
        fit_network(trained, data, settings, folder, f"{recipe.short_name}, alignment {alignment}")

    determinants: list[object] = [spec, settings, alignment, block, seed, list(sources)]
    determinants += recipe.code.values()
    if unlabelled is not None:
        determinants.append(unlabelled)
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
        details=network_details(network, sources, block),
    )
    return network.eval()


def check_recipe(recipe: Recipe, spec: NetworkSpec, needs_features: bool = False) -> None:
    """Raise now whatever would stop the training later."""
    check_training(recipe.training)
    check_own_network(spec)
    network = Network(spec)
    if needs_features:
        network.head.eval()
