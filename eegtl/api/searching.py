"""The `search` section of a configuration, for the pipelines that search."""

from collections.abc import Sequence

from omegaconf import DictConfig, open_dict

from eegtl.api.configs import plain
from eegtl.errors import EegtlError
from eegtl.evaluation.evaluate import Pipeline
from eegtl.methods.base import with_parts
from eegtl.methods.deep.space import SearchSpace, flattened

# Pipeline files read these themselves. Every key that is neither is a setting to search.
_RELEASED_KEYS = ("learning_rates", "individual_rates", "weight_decays", "groups")
_OPTIONS = ("sampler", "n_trials", "hold_out")


def complete_space(cfg: DictConfig) -> None:
    """Fill in `recipes.space`. It stays null for the released search, whose rows so stay valid."""
    section = plain(cfg.search)
    options = {key: section.get(key, getattr(SearchSpace, key)) for key in _OPTIONS}
    if section.get("hold_out", "auto") == "auto":
        alone = cfg.protocol == "within_subject" and cfg.learn_from == "person"
        options["hold_out"] = "sessions" if alone else "subjects"
    others = {k: v for k, v in section.items() if k not in (*_RELEASED_KEYS, *_OPTIONS)}
    space = SearchSpace(settings=dict(flattened(others)), **options)
    if space.sampler == "grid" and space.n_trials != SearchSpace.n_trials:
        raise EegtlError("search.n_trials needs search.sampler=optuna: a grid tries everything.")
    with open_dict(cfg):
        is_released = space == SearchSpace()
        cfg.recipes.space = (
            None if is_released else {"_target_": "eegtl.SearchSpace", **vars(space)}
        )


def check_something_searches(cfg: DictConfig, pipelines: Sequence[Pipeline]) -> None:
    """Refuse a search that would be ignored."""
    space = cfg.recipes.space
    if space is None or not (space.settings or space.sampler != "grid"):
        return
    for pipeline in pipelines:
        for part in with_parts(pipeline.method):
            if isinstance(getattr(part, "space", None), SearchSpace):
                return
    asked = next(iter(space.settings), "sampler")
    raise EegtlError(
        f"search.{asked} is set, but none of the pipelines searches it. Add one that does: "
        "ea_tuned, none_tuned, ea_vote1_tuned or vote1_tuned."
    )
