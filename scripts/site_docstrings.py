"""A Griffe extension for two habits of jaxupo's docstrings that mkdocstrings does not know."""

import re
from typing import Any

import griffe

_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_SHARED_ENTRY = re.compile(r"^    ([\w*]+(?:, [\w*]+)+):( .*(?:\n {8}.*)*)", re.MULTILINE)


class PlainDocstrings(griffe.Extension):
    """Shows a bare doctest as code, and repeats an entry `low, high: ...` for each name."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring is not None:
            text = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = _SHARED_ENTRY.sub(_repeated, text)


def _repeated(entry: re.Match[str]) -> str:
    return "\n".join(f"    {name}:{entry[2]}" for name in entry[1].split(", "))
