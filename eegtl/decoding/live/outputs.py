"""What a live session leaves behind: its table of decisions, and its calibrated decoder."""

import copy
import csv
import io
import math
import os
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from eegtl.data.names import as_text
from eegtl.decoding.decoder import Decoder
from eegtl.decoding.stream import Decision
from eegtl.errors import EegtlError
from eegtl.evaluation.tables import as_cell

SAVE_SECONDS = 30.0


def decision_channels(
    classes: Sequence[str], speller: bool, commands: bool, loud: bool = False
) -> tuple[str, ...]:
    """Return the channels of the stream of decisions. Programs rely on their places."""
    first = ("prediction", *(f"p_{name}" for name in classes), "trial", *["character"] * speller)
    return (*first, "time", "marker", *["command"] * commands, *["loud"] * loud)


def decision_sample(decision: Decision, channels: Sequence[str]) -> list[str]:
    cells = _cells(decision)
    probabilities = [f"{p:.8f}" for p in decision.probabilities]
    later = channels[1 + len(probabilities) :]
    return [cells["prediction"], *probabilities, *(cells[name] for name in later)]


def _cells(decision: Decision) -> dict[str, str]:
    return {
        "trial": str(decision.trial),
        "prediction": decision.prediction or "",
        "label": decision.label or "",
        "character": "".join(each.symbol for each in decision.spelled),
        "loud": str(decision.loud),
        "time": f"{decision.time:.4f}" if math.isfinite(decision.time) else "",
        "marker": "" if decision.marker is None else as_text(decision.marker),
        "command": decision.command or "",
    }


class DecisionTable:
    """A CSV file that starts with the columns of `eegtl predict`, and holds each decision at once.

    A file with these columns is added to, so that a restart loses nothing. One that ends with
    those of `eegtl predict` gets no others.
    """

    def __init__(
        self,
        path: Path,
        classes: Sequence[str],
        labelled: bool,
        loud: bool = False,
        commands: bool = False,
    ) -> None:
        self._path = path
        first = ["trial", "prediction", *(f"p_{name}" for name in classes)]
        of_predict = ["label"] * labelled + ["loud"] * loud
        self._later = [*of_predict, "time", "marker", *["command"] * commands]
        self._start = _line(first + self._later)
        if path.is_dir():
            raise EegtlError(f"--out {path} is a folder. Name the CSV file to write.")
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                header = file.read(len(self._start))
                if not commands and header.startswith(_line(first + of_predict)):
                    self._later = of_predict
                elif header != self._start:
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
        cells = _cells(decision)
        later = [as_cell(cells[name]) for name in self._later]
        self._file.write(
            _line([decision.trial, as_cell(cells["prediction"]), *probabilities, *later])
        )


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
