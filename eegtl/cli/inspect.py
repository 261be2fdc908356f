"""`eegtl inspect`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegtl.errors import EegtlError
from eegtl.outputs import check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a dataset folder, or one recording")
    parser.add_argument("settings", nargs="*", metavar="data.KEY=VALUE", help="as for train")
    parser.add_argument("--html", type=Path, metavar="PAGE", help="also write it with pictures")


def inspect_folder(folder: Path, overrides: Mapping[str, Any]) -> str:
    """Return the text that `eegtl inspect` prints."""
    from eegtl.inspection.text import inspect

    return str(inspect(folder, overrides))


def run(parsed: argparse.Namespace) -> None:
    from eegtl.api.overrides import data_overrides
    from eegtl.inspection.text import inspect

    page = parsed.html
    if page is not None and (page.is_dir() or page.suffix.lower() not in (".html", ".htm")):
        raise EegtlError(f"--html takes the page to write, such as data.html, not {page}.")
    if page is not None:
        check_output("--html", page, mark=b"<title>eegtl inspect")
    inspection = inspect(parsed.folder, data_overrides(parsed.settings))
    print(inspection)
    if page is not None:
        from eegtl.inspection.page import write_page

        write_page(inspection, page)
        print(f"\nThe page is in {page}")
