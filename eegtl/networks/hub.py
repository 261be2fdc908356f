"""Weights on the Hugging Face hub."""

import re
from functools import cache
from pathlib import Path

from eegtl.errors import EegtlError

CONFIG = "config.json"
WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")

_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*(@[\w./-]+)?")
_FILE_ENDINGS = (".bin", ".ckpt", ".pt", ".pth", ".safetensors")


def is_hub_name(source: str) -> bool:
    """Whether this is OWNER/MODEL or OWNER/MODEL@REVISION, and not a mistyped path."""
    owner = source.partition("/")[0]
    looks_local = source.endswith(_FILE_ENDINGS) or Path(owner).exists()
    return bool(_NAME.fullmatch(source)) and not looks_local


@cache
def downloaded(source: str) -> Path:
    """Return the folder, in the hub's own cache, with a model's configuration and weights."""
    try:
        from huggingface_hub import snapshot_download
    except ImportError:
        raise EegtlError(
            f"model.weights={source} is no file or folder here. To get it from the Hugging Face "
            "hub, run `pip install 'eegtl[hub]'`."
        ) from None
    name, _, revision = source.partition("@")
    for file in WEIGHT_FILES:  # one at a time, as most models have both
        try:
            found = snapshot_download(
                name, revision=revision or None, allow_patterns=[CONFIG, file]
            )
        except Exception as error:  # the client's errors differ between its versions
            cause = str(error).strip().partition("\n")[0][:200]
            raise EegtlError(
                f"model.weights={source} is no file or folder here, and the Hugging Face hub did "
                f"not give it. Check the name, your connection and your login. "
                f"({type(error).__name__}: {cause})"
            ) from error
        if (Path(found) / file).is_file():
            return Path(found)
    raise EegtlError(
        f"On the hub, {source} has no {' or '.join(WEIGHT_FILES)}. Download the file that holds "
        "its weights, and give that."
    )
