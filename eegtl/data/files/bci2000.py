"""BCI2000's .dat files. MNE's reader leaves out their gains, channel names and most states."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.channels import numbered_names
from eegtl.data.files.events import Events, most_fitting, steps
from eegtl.data.paradigms import P300_CLASSES
from eegtl.data.recording import MICROVOLTS, Recording, check_channel_count, check_memory
from eegtl.data.settings import DataSettings, parse_unit
from eegtl.errors import EegtlError, check_choice

_FORMATS = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_MARKER_STATES = ("StimulusCode", "TargetCode")
_NUMBER = re.compile(r"([+-]?[\d.]+(?:[eE][+-]?\d+)?)(\w*)")


def is_bci2000(path: Path) -> bool:
    with path.open("rb") as file:
        return b"HeaderLen=" in file.read(64)


def read_bci2000(path: Path, settings: DataSettings) -> Recording:
    """Read the signal in microvolts, with the state that holds the most classes as markers."""
    check_memory(6 * path.stat().st_size)
    content = path.read_bytes()
    sizes = dict(re.findall(r"(\w+)= *(\S+)", content[:200].split(b"\n")[0].decode("latin1")))
    start, n_chans = int(sizes["HeaderLen"]), int(sizes["SourceCh"])
    check_channel_count(n_chans)
    kind = sizes.get("DataFormat", "int16")
    check_choice("BCI2000 data format", kind, _FORMATS)
    n_bytes = int(sizes.get("StatevectorLen") or sizes["StateVectorLength"])
    frame = np.dtype([("signal", _FORMATS[kind], (n_chans,)), ("states", "u1", (n_bytes,))])
    if len(content) <= start or (len(content) - start) % frame.itemsize:
        raise EegtlError("The file is truncated: it ends within a sample.")
    frames = np.frombuffer(content, frame, offset=start)
    header = content[:start].decode("latin1")

    gains, offsets = (_numbers(header, f"SourceCh{name}", n_chans) for name in ("Gain", "Offset"))
    signal = frames["signal"].T - (0.0 if offsets is None else offsets[:, None])
    names = tuple(map(unquote, _values(header, "ChannelNames")[1:][:n_chans]))
    has_names = len(set(names)) == n_chans and _values(header, "ChannelNames")[0] == str(n_chans)
    rate = _NUMBER.match("".join(_values(header, "SamplingRate")[:1]))
    if rate is None and settings.sfreq is None:
        raise EegtlError("There is no sampling rate. Set data.sfreq.")
    markers, samples = most_fitting(_events(header, frames["states"], settings), settings)
    return Recording(
        signal=signal if gains is None else signal * gains[:, None],
        unit=None if gains is None else "uV",
        sfreq=float(rate[1]) * (1000 if rate[2] == "kHz" else 1) if rate else settings.sfreq or 0,
        ch_names=names if has_names else numbered_names(n_chans),
        markers=markers,
        samples=samples,
        notes=("it states no gains, so its unit is unknown.",) * (gains is None),
    )


def _values(header: str, parameter: str) -> list[str]:
    """Return a parameter's words. A list starts with its length, or with its labels in braces."""
    found = re.search(rf"\s{parameter}=(.*)", header)
    text = found[1].partition("//")[0].strip() if found else ""
    return re.sub(r"^\{(.*?)\}", lambda labels: str(len(labels[1].split())), text).split()


def _numbers(header: str, parameter: str, n_chans: int) -> FloatArray | None:
    matches = [_NUMBER.fullmatch(word) for word in _values(header, parameter)[1:][:n_chans]]
    found = [match for match in matches if match]
    if len(found) < n_chans:
        return None
    units = [parse_unit(match[2].replace("mu", "u") or "uV") for match in found]
    return np.array([float(m[1]) * MICROVOLTS[unit] for m, unit in zip(found, units, strict=True)])


def _events(header: str, states: np.ndarray, settings: DataSettings) -> list[Events]:
    places = {
        name: (int(length), 8 * int(byte) + int(bit))
        for name, length, byte, bit in re.findall(r"(?m)^(\w+) (\d+) \d+ (\d+) (\d+)\s*$", header)
    }

    def state(name: str) -> IntArray:
        length, first = places[name]
        own = states[:, first // 8 : (first + length + 7) // 8]
        bits = np.unpackbits(own, axis=1, bitorder="little")[:, first % 8 :][:, :length]
        return bits @ (1 << np.arange(length))

    if settings.marker_column is not None:
        check_choice("state", settings.marker_column, places)
    found: list[Events] = []
    for name in [settings.marker_column] if settings.marker_column else _MARKER_STATES:
        if name in places:
            codes = state(name)
            at = steps(codes, idle=0)
            found.append((tuple(map(str, codes[at])), at))
            if name == "StimulusCode" and "StimulusType" in places:
                attended = state("StimulusType")[at] > 0
                found.append((tuple(P300_CLASSES[int(hit)] for hit in attended), at))
    return found
