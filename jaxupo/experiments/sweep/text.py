"""A sweep file's bytes to a TOML document."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxupo.errors import JaxupoError

# Pasted text holds no-break spaces, which TOML allows only inside strings.
_STRING_OR_ODD_SPACE = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|[^\S\n\t ]""")
_HINTS = {
    r"[“”‘’]": "Use straight quotes.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r'"[^"]*\\': "Write paths with / in place of \\.",
    r"^\s*\[agents\]": "Start each agent with [[agents]].",
    r"=[\s\[]*(?!true|false)[A-Za-z]": "Put names in quotes.",
}


def read_document(path: Path) -> dict[str, Any]:
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise JaxupoError(f"Cannot read the file: {error.strerror}.") from None
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise JaxupoError(f"This is not valid TOML: {error}.{_advice(text, error)}") from None
    # A legacy code page does no harm in a comment. In a name it would have to be guessed.
    if spoiled := re.search("[^']*\ufffd[^']*", repr(document)):
        raise JaxupoError(f"{spoiled[0]!r} is not UTF-8 or UTF-16 text. Save the file as UTF-8.")
    return document


def _decode(data: bytes) -> str:
    # Like JSON, TOML starts in ASCII, so the same marks and zero bytes tell its encoding.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    return _STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text)


def _advice(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
    return " ".join([f" The line is {line[:100]!r}.", *hints[:1]])
