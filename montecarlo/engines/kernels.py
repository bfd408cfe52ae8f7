"""The C sources in the folder c/, built on first use."""

import ctypes
import re
from functools import cache
from importlib.resources import files

from levysde.support import jit


@cache
def _text(name: str) -> str:
    return (
        (files("montecarlo.engines") / "c" / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
    )


def standalone(source: str) -> str:
    """The source with the files of c/ that it includes written out, each once."""
    seen: set[str] = set()

    def expand(text: str) -> str:
        return re.sub(r'^#include "(.+)"$', included, text, flags=re.MULTILINE)

    def included(match: re.Match[str]) -> str:
        if match[1] in seen:
            return ""
        seen.add(match[1])
        return expand(_text(match[1]))

    return expand(source)


@cache
def file_source(name: str) -> str:
    return standalone(f'#include "{name}"')


def address(library: ctypes.CDLL, function: str) -> int | None:
    return ctypes.cast(getattr(library, function), ctypes.c_void_p).value


def routine(name: str) -> int | None:
    """The address of a sampler, named as "file.c:function"."""
    file, function = name.split(":")
    return address(jit.load(file_source(file)), function)
