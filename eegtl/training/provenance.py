"""Whom a stored network has seen, so that it is never tested on them."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from eegtl.atomic import write_whole
from eegtl.data.load import load_with_findings
from eegtl.data.names import loose
from eegtl.data.settings import resolve_settings
from eegtl.data.signatures import Signature, recognised, signature
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.networks.weights import Weights

PEOPLE = "people.json"


class Seen(NamedTuple):
    """A session that a network has learnt from."""

    dataset: str
    subject: str
    signature: Signature | None

    @classmethod
    def of(cls, trials: Trials) -> Self:
        return cls(*_person(trials.info.dataset, trials.subject), signature(trials))

    def __str__(self) -> str:
        return f"subject {self.subject} of {self.dataset}"


@dataclass(frozen=True)
class Provenance:
    """What a network has learnt from, with all that its starting weights had.

    Attributes
    ----------
    sessions : tuple of Seen
    outside : tuple of str
        The weights in its history whose training data is unknown.
    """

    sessions: tuple[Seen, ...] = ()
    outside: tuple[str, ...] = ()

    @classmethod
    def of(cls, weights: Weights) -> Self:
        """Return what is known of any weights."""
        if not weights.description:
            return cls(outside=(weights.source,))
        path = weights.file.with_name(PEOPLE)
        if not path.exists():
            return cls(*_without_record(weights))
        try:
            stored = json.loads(path.read_bytes())
            return cls(tuple(map(_seen, stored["sessions"])), tuple(stored["outside"]))
        except (ValueError, KeyError, TypeError) as error:
            raise EegtlError(
                f"{path} is damaged. Delete it, and eegtl goes by the names in model.json."
            ) from error

    def including(self, sessions: Sequence[Trials]) -> Self:
        """Return the provenance after a further training."""
        return type(self)((*self.sessions, *map(Seen.of, sessions)), self.outside)

    def save(self, folder: Path) -> None:
        sessions = []
        for seen in self.sessions:
            as_json = None if seen.signature is None else seen.signature.as_json()
            sessions.append(seen._asdict() | {"signature": as_json})
        write_whole(folder / PEOPLE, json.dumps({"outside": self.outside, "sessions": sessions}))

    def among(self, sessions: Sequence[Trials]) -> list[str]:
        """Return the subjects of these sessions whom it has seen, each with any former name."""
        found: dict[str, str] = {}
        for trials in sessions:
            name = trials.subject
            if name not in found and (seen := self._find(trials)):
                renamed = (seen.dataset, seen.subject) != (trials.info.dataset, name)
                found[name] = f"{name} (as {seen})" if renamed else name
        return list(found.values())

    def _find(self, trials: Trials) -> Seen | None:
        """Return a session of the same person: by name, or else by the signal."""
        dataset, subject = _person(trials.info.dataset, trials.subject)
        for seen in self.sessions:
            if (seen.dataset, loose(seen.subject)) == (dataset, loose(subject)):
                return seen
        signed = {seen.signature: seen for seen in self.sessions if seen.signature is not None}
        for match in recognised(signed, trials):
            return signed[match]
        return None


def _seen(stored: dict[str, Any]) -> Seen:
    signed = stored["signature"] and Signature.from_json(stored["signature"])
    return Seen(stored["dataset"], stored["subject"], signed)


def _person(dataset: str, subject: str) -> tuple[str, str]:
    """Borrowed people are called DATASET:SUBJECT, or `DATASET (2):SUBJECT` in a namesake."""
    borrowed = re.fullmatch(r"(.+?)(?: \(\d+\))?:(.+)", subject)
    return (borrowed[1], borrowed[2]) if borrowed else (dataset, subject)


def _without_record(weights: Weights) -> tuple[tuple[Seen, ...], tuple[str, ...]]:
    """Released versions stored only names. Their run may still lead to the recordings."""
    dataset, subjects = weights.description["dataset"], weights.description["sources"]
    models = weights.file.resolve().parent.parent
    recorded = _recordings(models.parent / "run.json", dataset, subjects)
    found = {trials.subject for trials in recorded}
    named = [Seen(*_person(dataset, name), None) for name in subjects if name not in found]
    # Nor do the names include a target that it trained with, or whom its starting weights saw.
    incomplete = weights.description.get("kind") == "joint" or "start" in weights.description
    return (*map(Seen.of, recorded), *named), (weights.source,) if incomplete else ()


def _recordings(manifest: Path, dataset: str, subjects: Sequence[str]) -> list[Trials]:
    """Return those subjects' sessions, if the run's data is at hand without a download."""
    try:
        settings = resolve_settings(json.loads(manifest.read_bytes())["config"]["data"])
        if settings.source not in ("files", "simulated") or settings.name != dataset:
            return []
        sessions, _ = load_with_findings(settings)
    except (OSError, ValueError, KeyError):
        return []
    return [trials for trials in sessions if trials.subject in subjects]
