"""Channel names as amplifiers write them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from eegtl.data.names import listing, loose
from eegtl.errors import EegtlError

_ELECTRODE = re.compile(
    r"(?:N|FP|AFP|AF|AFF|F|FFC|FFT|FC|FT|FCC|FTT|C|T|CCP|TTP|CP|TP|CPP|TPP|P|PPO|PO|POO|O|OI|I)"
    r"(?:Z|(?:10|[1-9])H?)|(?:A|M|CB)[12]",
    re.IGNORECASE,
)
_PREFIX = re.compile(r"^(?:EEG|RAW)[\s.:_-]*(?=[a-z])", re.IGNORECASE)
_SUFFIX = re.compile(
    r"(?:[\s:_-]+(?:REF\w*|LE|AR|AVG?|CAR|EEG|[AM][12]|[AM]1[+-]?[AM]?2)"
    r"|\s*[(\[][^()\[\]]*[)\]]|[\s_][uµμm]V|[.\s]+)$",
    re.IGNORECASE,
)
_NOT_EEG = re.compile(
    r"eog|ecg|ekg|emg|^[hv]eo|^exg[\s_-]?\d|trig|^trg|status|^sti(?![a-z])|stim|mark|event|annot"
    r"|label|class|target|^resp|^pleth?|^ppg|^gsr|^eda|^erg\d|^temp|^spo2|^pulse|^photo|^photic"
    r"|^acc|gyro|^aux|aux$|^misc|^dc\d|analog|digital|^other|^not used|^(?:cq|eq|mot|pow|pm)[._]"
    r"|[._]cq|count|batter|interpolated|validation|quality|time|sample|index|packet|^epoch"
    r"|flag|^seq|clock|^hsi|headband|imped|contact|rssi|lead.?off|magnet|^quat|attention|meditat"
    r"|(?<![a-z])(?:delta|theta|alpha|beta|gamma|power)(?![a-z])"
    r"|^unnamed|^(?:t|t_m?s|seconds|subject|session|run|trial|block|id|row|[xyz])$",
    re.IGNORECASE,
)
_LONGEST_NAME = 100
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def standard_name(name: str) -> str:
    """Return an electrode's 10-05 name (`Fc3.` is FC3, `EEG T3-REF` is T7), or `name` itself."""
    bare = _PREFIX.sub("", name.strip()) if len(name) < _LONGEST_NAME else ""
    while not _ELECTRODE.fullmatch(bare) and (suffix := _SUFFIX.search(bare)):
        bare = bare[: suffix.start()]
    if not _ELECTRODE.fullmatch(bare):
        return name.strip()
    upper = _OLD_NAMES.get(bare.upper(), bare.upper())
    return upper.replace("Z", "z").replace("H", "h").replace("FP", "Fp")


def standard_names(names: Sequence[str]) -> list[str]:
    """Return the standard names; channels that would share one (T3 beside T7) keep their own."""
    repeated = [name for name, count in Counter(n.strip() for n in names).items() if count > 1]
    if repeated:
        raise EegtlError(f"More than one channel is called {listing(repeated)}.")
    standard = [standard_name(name) for name in names]
    counts = Counter(standard)
    pairs = zip(names, standard, strict=True)
    return [new if counts[new] == 1 else old.strip() for old, new in pairs]


def without_shared_reference(names: Sequence[str]) -> list[str]:
    """Return `C3`, `C4` for `C3-Pz`, `C4-Pz`: a reference that all share is no part of a name."""
    parts = [name.strip().rpartition("-") for name in names]
    references = [last for first, _, last in parts if is_electrode(first) and is_electrode(last)]
    if len(references) < 2 or len(set(references)) > 1 or any(map(is_electrode, names)):
        return list(names)
    return [name.strip().removesuffix(f"-{references[0]}") for name in names]


def numbered_names(n_chans: int) -> tuple[str, ...]:
    """Return the names given to channels that have none."""
    return tuple(f"ch{number}" for number in range(1, n_chans + 1))


def find_channels(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """Return the position of each wanted channel among the available ones, or None."""
    exact = {name: index for index, name in enumerate(available)}
    similar = {_key(name): index for index, name in reversed(list(enumerate(available)))}
    found = [exact.get(name) for name in wanted]
    if None in found:
        bare = without_shared_reference(available)
        similar = {_key(name): index for index, name in reversed(list(enumerate(bare)))} | similar
    taken = set(found)
    for position, name in enumerate(wanted):
        if found[position] is None and (index := similar.get(_key(name))) not in taken:
            found[position] = index
            taken.add(index)
    return found


def match_channels(wanted: Sequence[str], available: Sequence[str]) -> list[int]:
    """Return the position of each wanted channel, whatever the order, case or decoration."""
    found = find_channels(wanted, available)
    missing = [name for name, index in zip(wanted, found, strict=True) if index is None]
    if missing:
        raise EegtlError(
            f"Missing channels: {listing(missing, 64)}. Found: {listing(available, 64)}."
        )
    return [index for index in found if index is not None]


def is_electrode(name: str) -> bool:
    """Tell whether `name` is a scalp position."""
    return bool(_ELECTRODE.fullmatch(standard_name(name)))


def eeg_channels(names: Sequence[str]) -> list[str]:
    """Return the names that look like EEG, for formats that call every channel EEG.

    Where most of a file's channels have scalp positions, the others are something else.
    """
    bare = dict(zip(names, without_shared_reference(names), strict=True))
    candidates = [name for name in names if is_electrode(bare[name]) or not _NOT_EEG.search(name)]
    electrodes = [name for name in candidates if is_electrode(bare[name])]
    return electrodes if 3 * len(electrodes) >= 2 * len(candidates) else candidates


def eeg_rows(names: Sequence[str], other_channels: Collection[str] = ()) -> list[int]:
    """Return the positions of the channels that are EEG by their type and by their name."""
    chosen = eeg_channels([name for name in names if name not in other_channels])
    return [row for row, name in enumerate(names) if name in chosen]


def other_types(recording: Any) -> tuple[str, ...]:
    """Return the channels of an MNE Raw or Epochs whose type is not EEG."""
    types = dict(zip(recording.ch_names, recording.get_channel_types(), strict=True))
    # mne.create_info calls every channel misc unless told otherwise.
    signal_type = "eeg" if "eeg" in types.values() else "misc"
    return tuple(name for name, kind in types.items() if kind != signal_type)


def eeg_picks(epochs: Any) -> list[int]:
    """Return the positions of the good EEG channels of MNE Epochs."""
    names = epochs.ch_names
    rows = eeg_rows(names, other_types(epochs))
    if picks := [row for row in rows if names[row] not in epochs.info["bads"]]:
        return picks
    raise EegtlError(f"The Epochs have no good channel of type 'eeg' among {listing(names, 64)}.")


def _key(name: str) -> str:
    return re.sub(r"[\s._]", "", loose(standard_name(name)))
