"""What a job says and refuses about trained weights, before anything is trained."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from eegtl.api.configs import plain
from eegtl.data.alerts import warn_of_data
from eegtl.data.load import list_subjects, load_with_findings
from eegtl.data.names import listing
from eegtl.data.recording import Findings
from eegtl.data.settings import resolve_settings
from eegtl.data.trials import Trials
from eegtl.digest import digest
from eegtl.methods.base import Method, with_parts
from eegtl.networks.weights import Weights
from eegtl.registry import find_network
from eegtl.training.settings import Recipe

_HIGHEST_SHARE_OF_RATE = 0.47  # a band must end below the Nyquist frequency

# A level of logging, and a text.
Message = tuple[int, str]

logger = logging.getLogger(__name__)


def adopt_band(cfg: DictConfig) -> None:
    """Fit the band that a model's preset gives the data to that data.

    It ends below the Nyquist frequency, and data that asks for no filter gets none.
    """
    band = plain(OmegaConf.select(cfg, "model.input.band"))
    if not (band and OmegaConf.is_interpolation(cfg.data, "band")):
        return
    paradigm = OmegaConf.select(cfg, "paradigm.name") or "mi"
    for key in filter(cfg.get, ("data", "source_data")):
        settings = resolve_settings(plain(cfg[key]) | {"band": "auto"}, default_paradigm=paradigm)
        first = list_subjects(settings, Findings())[1][0].name
        info = load_with_findings(replace(settings, subjects=(first,)))[0][0].info
        high = min(band[1], round(_HIGHEST_SHARE_OF_RATE * info.sfreq, 1))
        with open_dict(cfg):
            cfg[key].band = None if info.band is None else [band[0], high]
        if info.band is not None:
            logger.info(f"For {cfg.model.name}, {key} is filtered to {band[0]:g}-{high:g} Hz.")


def check_weights(
    methods: Sequence[Method],
    like: Trials,
    tested: Sequence[Trials] = (),
    model: Mapping[str, Any] | None = None,
) -> None:
    """Refuse weights that do not fit or that saw a tested person, and warn of what stays doubtful.

    Parameters
    ----------
    like : Trials
        Any session of the data.
    tested : list of Trials
        All sessions of the people who are tested.
    model : mapping
        The `model` section. A preset's `published` names its weights and their training data.
    """
    published = (model or {}).get("published") or {}
    if model and published and find_network(preset := model["name"].lower()):
        warn_of_data(
            f"model={preset} means eegtl's preset, and not your network of that name. Name yours "
            "by its import path, as in model=package.module.Class."
        )
    said: set[str] = set()
    distinct = {digest(start): start for start in _starts(methods)}
    for recipe, alignment in distinct.values():
        of_preset = published if model and model["name"] == recipe.name else {}
        messages = list(_fit(recipe, like, alignment))
        if (weights := recipe.start) is None:
            messages += _without_weights(recipe, of_preset)
        elif weights.source not in said:
            said.add(weights.source)
            messages += _history(weights, like, tested, of_preset)
        for level, message in messages:
            if message not in said:
                said.add(message)
                (warn_of_data if level == logging.WARNING else logger.info)(message)


def weights_key(method: Method) -> dict[str, list[str]]:
    """Return what a method's weights add to the key of its rows, however it was given."""
    starts = [recipe.start for recipe, _ in _starts([method])]
    digests = [weights.digest for weights in starts if weights is not None]
    return {"starting_weights": digests} if digests else {}


def _starts(methods: Sequence[Method]) -> Iterator[tuple[Recipe, str]]:
    """Yield each recipe that has weights or an input form, with its alignment."""
    for part in (part for method in methods for part in with_parts(method)):
        recipe = getattr(part, "recipe", None)
        if isinstance(recipe, Recipe) and (recipe.weights or recipe.input or recipe.train != "all"):
            yield recipe, getattr(part, "alignment", "none")


def _fit(recipe: Recipe, like: Trials, alignment: str) -> Iterator[Message]:
    from eegtl.training.start import changes, mismatches, starting_network

    network, loaded = starting_network(recipe, like, seed=0)
    name = f"{recipe.name} from {recipe.weights}" if recipe.weights else recipe.name
    if loaded is not None:
        partly = loaded.missing or loaded.unused
        yield logging.WARNING if partly else logging.INFO, f"{name}: {loaded}."
    if done := list(changes(network.spec)):
        yield logging.INFO, f"For {recipe.name}, each trial is {', '.join(done)}."
    for mismatch in mismatches(recipe, like, alignment):
        yield logging.WARNING, f"{name}: {mismatch}."


def _without_weights(recipe: Recipe, published: Mapping[str, Any]) -> Iterator[Message]:
    if published or recipe.train == "head":
        advice = f"Set model.weights, for example to {published['weights']}." if published else ""
        yield logging.WARNING, f"{recipe.name} starts from random weights. {advice}".strip()


def _history(
    weights: Weights, like: Trials, tested: Sequence[Trials], published: Mapping[str, Any]
) -> Iterator[Message]:
    from eegtl.training.provenance import Provenance

    provenance = Provenance.of(weights)
    if leaks := provenance.among(tested):
        raise weights.refusal(
            f"was trained on subject{'s' * (len(leaks) > 1)} {listing(leaks, 4)} of "
            f"{like.info.dataset}, so their scores would be a leak. Test others with "
            "targets=[...]. If only the names are the same, give the dataset another data.name."
        )
    if provenance.outside:
        yield (
            logging.WARNING,
            f"The training data of {listing(provenance.outside)} is unknown. If it includes "
            "these people, the scores are too high.",
        )
        dataset = _letters(like.info.dataset)
        if any(_letters(name) in dataset for name in published.get("datasets", ())):
            yield (
                logging.WARNING,
                f"The published weights, {published['weights']}, were trained on "
                f"{like.info.dataset}. If {weights.source} stems from them, its scores here are "
                "not those of new people.",
            )
    if tested and any(seen.signature is None for seen in provenance.sessions):
        yield (
            logging.WARNING,
            f"{weights.source} knows some of the people that it was trained on by name alone, "
            "and would not recognise them under another.",
        )


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())
