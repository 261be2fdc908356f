"""The settings that a search tries, and the order in which it tries them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from importlib.util import find_spec
from itertools import product
from math import isfinite
from typing import Any, ClassVar

from eegtl.errors import EegtlError, check_choice, check_count
from eegtl.training.settings import INCIDENTAL, Recipe, TrainingSettings

# A value for each searched setting, by the setting's name.
Choice = dict[str, Any]

_RANGE_KEYS = {"low", "high", "log"}


@dataclass(frozen=True, kw_only=True)
class SearchSpace:
    """Settings of the model, the trainer or the objective, and how to search them.

    Parameters
    ----------
    settings : dict
        For each name a list of values, or for Optuna a range `{low, high, log}`. A name is as on
        the command line, and may leave out `trainer.` or `model.options.`.
    sampler : "grid" or "optuna"
        Try every combination, or `n_trials` that Optuna's TPE sampler proposes.
    hold_out : "subjects" or "sessions"
        The sources that a candidate is validated on.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    sampler: str = "grid"
    n_trials: int = 20
    hold_out: str = "subjects"
    # The values may name any code, such as objectives. No decoder stores them.
    part_fields: ClassVar[tuple[str, ...]] = ("settings",)

    def __post_init__(self) -> None:
        check_choice("search.sampler", self.sampler, ("grid", "optuna"))
        check_choice("search.hold_out", self.hold_out, ("subjects", "sessions"))
        check_count("search.n_trials", self.n_trials)
        object.__setattr__(self, "settings", dict(flattened(self.settings)))
        names: dict[tuple[str, ...], str] = {}
        for name, values in self.settings.items():
            self._check_values(name, values)
            other = names.setdefault(_path(name), name)
            if other != name:
                raise EegtlError(f"search.{other} and search.{name} are one setting. Keep one.")

    def with_defaults(self, defaults: Mapping[str, Sequence[Any] | None]) -> "SearchSpace":
        """Search these lists too, unless they are None or the space has their setting already."""
        taken = {_path(name) for name in self.settings}
        added = {}
        for name, values in defaults.items():
            if values is not None and _path(name) not in taken:
                added[name] = list(values)
        return replace(self, settings=added | self.settings)

    def examples(self) -> list[Choice]:
        """Return choices in which every listed value, and each end of a range, occurs."""
        values = {}
        for name, given in self.settings.items():
            values[name] = [given["low"], given["high"]] if isinstance(given, dict) else given
        first = {name: each[0] for name, each in values.items()}
        examples = [first]
        for name, each in values.items():
            examples += [first | {name: value} for value in each[1:]]
        return examples

    def planned(self) -> list[Choice]:
        """Return the choices that will be tried. For Optuna's, an example stands in."""
        if self.sampler == "optuna":
            return self.examples()[:1] * self.n_trials
        combinations = product(*self.settings.values())
        return [dict(zip(self.settings, values, strict=True)) for values in combinations]

    def explore(self, score: Callable[[Choice], float], seed: int) -> list[tuple[Choice, float]]:
        """Return each choice that was tried, with its score. The same scores give the same list."""
        if self.sampler == "grid":
            return [(choice, score(choice)) for choice in self.planned()]
        study, tried = _new_study(seed), []
        for _ in range(self.n_trials):
            trial = study.ask()
            choice = {name: _suggest(trial, name, each) for name, each in self.settings.items()}
            result = score(choice)
            study.tell(trial, result)
            tried.append((choice, result))
        return tried

    def check_sampler(self) -> None:
        if self.sampler == "optuna" and find_spec("optuna") is None:
            raise EegtlError("search.sampler=optuna needs Optuna: pip install 'eegtl[optuna]'.")

    def _check_values(self, name: str, values: Any) -> None:
        if isinstance(values, list | tuple) and values:
            return
        if not isinstance(values, dict):
            raise EegtlError(
                f"search.{name} needs at least one value to try, as a list such as [0.25,0.5], not "
                f"{values!r}. The search's own settings are sampler, n_trials, groups and hold_out."
            )
        if self.sampler == "grid":
            raise EegtlError(f"search.{name} is a range, which needs search.sampler=optuna.")
        low, high = values.get("low"), values.get("high")
        if not (_is_number(low) and _is_number(high) and values["low"] < values["high"]):
            raise EegtlError(f"search.{name} needs two numbers, low below high, not {values}.")
        check_choice(f"value of search.{name}.log", values.get("log", False), (True, False))
        if values.get("log") and values["low"] <= 0:
            raise EegtlError(f"search.{name} is on a log scale, so low must be above 0.")


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield `("model.options.F1", [4, 8])` for `{"model": {"options": {"F1": [4, 8]}}}`."""
    for key, value in settings.items():
        if isinstance(value, dict) and not value.keys() <= _RANGE_KEYS:
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def with_choice(recipe: Recipe, choice: Choice) -> Recipe:
    """Return the recipe with the chosen values."""
    for name, value in choice.items():
        recipe = _with_value(recipe, _path(name), value, name)
    return recipe


def _path(name: str) -> tuple[str, ...]:
    """Return where a setting lies within a recipe."""
    section, *rest = name.split(".")
    keys = rest if section in ("trainer", "model") and rest else [section, *rest]
    if keys[0] in ("name", "model", "training"):
        raise EegtlError(f"search.{name}: a row has one network. Sweep them with -m model=a,b.")
    if keys[0] in ("weights", "input"):
        raise EegtlError(
            f"search.{name}: a job checks before it trains that its weights fit, and that they saw "
            f"no target. So sweep them, with -m model.{keys[0]}=a,b."
        )
    of_trainer = [each.name for each in fields(TrainingSettings) if each.name not in INCIDENTAL]
    if section == "trainer" or keys[0] in (*of_trainer, *INCIDENTAL):
        check_choice("setting of the trainer to search", keys[0], of_trainer)
        return ("training", *keys)
    if keys[0] in [each.name for each in fields(Recipe)]:
        return tuple(keys)
    return ("options", *keys)


def _with_value(whole: Any, path: Sequence[str], value: Any, name: str) -> Any:
    if not path:
        return value
    key, rest = path[0], path[1:]
    if is_dataclass(whole) and not isinstance(whole, type):
        check_choice(f"setting in search.{name}", key, [each.name for each in fields(whole)])
        return replace(whole, **{key: _with_value(getattr(whole, key), rest, value, name)})
    if whole is None or isinstance(whole, dict):
        mapping = whole or {}
        return {**mapping, key: _with_value(mapping.get(key), rest, value, name)}
    if isinstance(whole, list) and key.isdecimal() and int(key) < len(whole):
        items = list(whole)
        items[int(key)] = _with_value(whole[int(key)], rest, value, name)
        return items
    raise EegtlError(
        f"search.{name} cannot set {key} of {whole!r}. Give that part as a mapping with a "
        "_target_, and name the item of a list by its position, as in augmentations.0.probability."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and isfinite(value)


def _new_study(seed: int) -> Any:
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        sampler = optuna.samplers.TPESampler(seed=seed % 2**32)
        return optuna.create_study(direction="maximize", sampler=sampler)
    finally:
        optuna.logging.set_verbosity(verbosity)


def _suggest(trial: Any, name: str, values: Any) -> Any:
    if not isinstance(values, dict):
        # By position, since Optuna's categories cannot be lists or mappings.
        return values[trial.suggest_categorical(name, list(range(len(values))))]
    low, high, log = values["low"], values["high"], bool(values.get("log"))
    if isinstance(low, int) and isinstance(high, int):
        return trial.suggest_int(name, low, high, log=log)
    return trial.suggest_float(name, low, high, log=log)
