"""What a live session leaves behind: its table of decisions, and its calibrated decoder."""

import copy
import csv
import io
import os
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from eegtl.decoding.decoder import Decoder
from eegtl.decoding.stream import Decision
from eegtl.errors import EegtlError
from eegtl.evaluation.tables import as_cell

SAVE_SECONDS = 30.0


def decision_channels(classes: Sequence[str], speller: bool) -> tuple[str, ...]:
    """Return the channels of the stream of decisions."""
    return ("prediction", *(f"p_{name}" for name in classes), "trial", *["character"] * speller)


def decision_sample(decision: Decision, speller: bool) -> list[str]:
    text = "".join(each.symbol for each in decision.spelled)
    probabilities = (f"{p:.8f}" for p in decision.probabilities)
    return [decision.prediction or "", *probabilities, str(decision.trial), *[text] * speller]


class DecisionTable:
    """A CSV file in the columns of `eegtl predict`, which holds each decision at once.

    A file with these columns is added to, so that a restart loses nothing.
    """

    def __init__(
        self, path: Path, classes: Sequence[str], labelled: bool, loud: bool = False
    ) -> None:
        self._path, self._labelled, self._loud = path, labelled, loud
        self._start = _line(
            ["trial", "prediction", *(f"p_{c}" for c in classes)]
            + ["label"] * labelled
            + ["loud"] * loud
        )
        if path.is_dir():
            raise EegtlError(f"--out {path} is a folder. Name the CSV file to write.")
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                if file.read(len(self._start)) != self._start:
                    raise EegtlError(f"--out {path} holds something else. Choose another name.")
                file.seek(-1, os.SEEK_END)
                self._start = b"" if file.read() == b"\n" else b"\n"

    def __enter__(self) -> "DecisionTable":
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self._path.open("ab", buffering=0)
        self._file.write(self._start)
        return self

    def __exit__(self, *unused: object) -> None:
        self._file.close()

    def add(self, decision: Decision) -> None:
        known = decision.prediction is not None
        probabilities = [round(float(p), 8) if known else "" for p in decision.probabilities]
        label = [as_cell(decision.label or "")] * self._labelled
        cells = [decision.trial, as_cell(decision.prediction or ""), *probabilities, *label]
        self._file.write(_line(cells + [decision.loud] * self._loud))


def _line(cells: Sequence[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


class Saver:
    """Saves a decoder as soon as it is calibrated, then at intervals, without holding it up."""

    def __init__(self, folder: Path) -> None:
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise EegtlError(f"--save {folder}: {nearest} is not a folder that can be written to.")
        self.folder, self._worker = folder, ThreadPoolExecutor(1)
        self._saving: Future[None] | None = None
        self._due = float("-inf")

    def keep(self, decoder: Decoder, now: float) -> None:
        """Save a copy if one is due. Raises what the previous one did."""
        if self._saving is not None and self._saving.done():
            saved, self._saving = self._saving, None
            saved.result()
        if self._saving is None and now >= self._due:
            self._due = now + SAVE_SECONDS
            self._saving = self._worker.submit(copy.deepcopy(decoder).save, self.folder)

    def finish(self, decoder: Decoder) -> None:
        self._worker.shutdown()
        decoder.save(self.folder)
