"""The names that compiled code reads, changes and imports. A notebook's code has no other form."""

import dis
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from types import CodeType

_CHANGING_METHODS = ("append", "extend", "setdefault", "update")
_LOADS_OF_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")


@dataclass
class Names:
    """What a piece of code mentions, its inner functions included.

    Attributes
    ----------
    changed : set of str
        What it assigns or adds to: a variable as `name`, and an attribute as `.name`.
    imported : set of str
        Relative ones start with dots. `from a import b` gives `a`, and `a.b` in case it is one.
    """

    variables: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)
    imported: set[str] = field(default_factory=set)


@lru_cache(maxsize=1024)
def names_in(code: CodeType) -> Names:
    names = Names()
    for block in _blocks(code):
        steps = [step for step in dis.get_instructions(block) if step.opname != "EXTENDED_ARG"]
        names.variables.update(s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
        names.attributes.update(s.argval for s in steps if s.opname in _LOADS_OF_ATTRIBUTES)
        names.changed.update(_changed(steps, block.co_freevars))
        names.imported.update(_imported(steps))
    return names


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)


def _changed(steps: list[dis.Instruction], captured: tuple[str, ...]) -> Iterator[str]:
    # In `a.b[i] = x`, the load of `b` is the last one that starts where the target does.
    loaded_at: dict[object, str] = {}
    for before, step in pairwise(steps):
        start = step.positions and (step.positions.lineno, step.positions.col_offset)
        is_attribute = step.opname in _LOADS_OF_ATTRIBUTES
        is_captured = step.argrepr in captured
        if step.opname == "STORE_SUBSCR" or (is_attribute and step.argval in _CHANGING_METHODS):
            yield loaded_at.get(start, "")
        elif step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and is_captured):
            yield step.argval
        elif step.opname == "STORE_ATTR" and "self" not in before.argrepr:
            yield f".{step.argval}"
        elif is_attribute:
            loaded_at[start] = f".{step.argval}"
        elif step.opname == "LOAD_GLOBAL" or (step.opname == "LOAD_DEREF" and is_captured):
            loaded_at[start] = step.argval


def _imported(steps: list[dis.Instruction]) -> Iterator[str]:
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            module = "." * level.argval + step.argval
            yield module
            separator = "." if step.argval else ""
            yield from (f"{module}{separator}{member}" for member in members.argval or ())
