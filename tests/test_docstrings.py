"""The docstrings of the public API agree with its signatures."""

import inspect
import re
from enum import Enum

import pytest
from lightning import LightningModule

import eegtl

MAIN = ("Aligner", "Decoder", "Estimator", "Method", "Results", "TransferClassifier", "Trials")
FROM_PAPERS = ("Aligner", "GALIA", "RPA", "RunningAligner", "TSA", "align")


def is_ours(value):
    function = getattr(value, "__func__", value)
    return inspect.isfunction(function) and function.__module__.startswith("eegtl.")


def public_callables():
    """Each exported name, and each public method that a class has from eegtl."""
    for name in eegtl.__all__:
        yield name, (value := getattr(eegtl, name))
        if inspect.isclass(value):
            # dir() leaves out the methods of an Enum.
            for member in sorted({*dir(value), *vars(value)}):
                function = getattr(value, member, None)
                # Lightning documents its own hooks.
                is_hook = name == "NetworkModule" and hasattr(LightningModule, member)
                if member[0] != "_" and is_ours(function) and not is_hook:
                    yield f"{name}.{member}", function


PUBLIC = dict(public_callables())


def sections(value):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def parameters(value):
    if inspect.isclass(value) and issubclass(value, Enum | Exception):
        return set()
    return set(inspect.signature(value).parameters) - {"self"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_lists_the_parameters_and_what_is_returned(name):
    value, found = PUBLIC[name], sections(PUBLIC[name])
    assert inspect.getdoc(value)
    entries = re.findall(r"^\S[^:\n]*", found.get("Parameters", ""), flags=re.MULTILINE)
    listed = {word for entry in entries for word in re.findall(r"\w+", entry)}
    assert listed == parameters(value)
    if inspect.isroutine(value):
        returns = inspect.signature(value).return_annotation not in (None, "None")
        assert bool({"Returns", "Yields"} & found.keys()) == returns


@pytest.mark.parametrize("name", MAIN)
def test_a_main_class_has_an_example(name):
    assert ">>>" in sections(PUBLIC[name])["Examples"]


@pytest.mark.parametrize("name", FROM_PAPERS)
def test_a_published_method_cites_its_paper(name):
    assert re.search(r"\(20\d\d\)", inspect.getdoc(PUBLIC[name]))
