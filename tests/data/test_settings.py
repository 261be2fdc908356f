import dataclasses
from pathlib import Path

import pytest
import yaml

from eegtl.data.settings import DataSettings, resolve_settings
from eegtl.errors import EegtlError

CONF = Path(__file__).parents[2] / "conf" / "data"


@pytest.fixture
def described(tmp_path):
    def resolve(text, encoding="utf-8", **keys):
        (tmp_path / "dataset.yaml").write_bytes(text.encode(encoding))
        return resolve_settings({"source": "files", "path": tmp_path} | keys)

    return resolve


def test_the_command_line_wins_and_null_is_not_auto(described):
    text = "paradigm: p300\nband: [1, 12]\nwindow: [0, 1]\nresample: 64"
    settings = described(text, paradigm="auto", band=None, window=[0, 2])
    assert (settings.paradigm, settings.band, settings.window) == ("p300", None, (0, 2))
    assert settings.resample == 64


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_names_stay_text_in_any_encoding(described, encoding):
    text = "subjects: [007, 010]\r\nEvents:\r\n\tNO: détendu\r\n\t1: on\r\ngrid: [AB, 5_]\r\n"
    settings = described(text + "pattern: {subject}\\r{run}.edf # ours\r\n", encoding)
    assert settings.subjects == ("007", "010")
    assert settings.events == {"NO": "détendu", "1": "on"}
    assert settings.grid == ("AB", "5_")
    assert settings.pattern == "{subject}\\r{run}.edf"


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{new}: &{new} [{','.join(['*' + old] * 9)}]\n"
    for old, new in zip("abcdefg", "bcdefgh", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("windw: [0, 1]", r"dataset\.yaml: Unknown data setting 'windw'. Did you mean 'window'"),
        ("paradigm: p3000", "Did you mean 'p300'"),
        ("window: [0,5, 2,5]", "with a decimal point"),
        ("window: [4, 0]", r"data.window must be \[start, end\]"),
        ("band: [8, 32]\nresample: 60", "Nyquist"),
        ("band: [8, 32]\nband: [1, 2]", "line 2"),
        ("grid: [ABC, DE]", "all of one length"),
        ("_target_: os.getcwd", "Unknown data setting '_target_'"),
        ("name: ${oc.env:HOME}", "interpolation"),
        ("name: !!python/name:os.getcwd ''", "data only"),
        ("name: " + "[" * 5000, "nesting"),
        ("name: &a [*a]", "aliases"),
        (BOMB, "aliases"),
        ("#" * 300_000, "limit"),
        ("- a\n- b", "key: value"),
        ("name: 'a\nband: 3", "Not valid YAML at line"),
    ],
    ids=lambda text: text[:24],
)
def test_mistakes_are_named(described, text, message):
    with pytest.raises(EegtlError, match=message):
        described(text)


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932"])
def test_other_code_pages_are_not_guessed(described, encoding):
    with pytest.raises(EegtlError, match=r"line 2 is neither .* Save it as UTF-8"):
        described("paradigm: mi\nname: Москва", encoding)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(EegtlError, match="nowhere does not exist"):
        resolve_settings({"source": "files", "path": tmp_path / "nowhere"})


def test_every_setting_can_be_overridden_in_some_preset_and_none_is_unknown():
    keys = {key for path in CONF.glob("*.yaml") for key in yaml.safe_load(path.read_text())}
    fields = {field.name for field in dataclasses.fields(DataSettings)}
    assert keys - {"defaults"} == fields - {"file"}  # that one is `inspect`'s argument


def test_a_dataset_folder_may_state_its_format_version(tmp_path):
    (tmp_path / "dataset.yaml").write_text("format_version: 1\nparadigm: p300")
    assert resolve_settings({"source": "files", "path": tmp_path}).paradigm == "p300"
    (tmp_path / "dataset.yaml").write_text("format_version: 2")
    with pytest.raises(EegtlError, match="format_version 2"):
        resolve_settings({"source": "files", "path": tmp_path})


def test_a_default_paradigm_yields_to_the_folders(tmp_path):
    assert resolve_settings({"path": tmp_path}, "p300").paradigm == "p300"
    assert resolve_settings({}, "p300").name == "simulated_p300"
    (tmp_path / "dataset.yaml").write_text("paradigm: ssvep")
    assert resolve_settings({"path": tmp_path}, "p300").paradigm == "ssvep"
