"""A sweep file to a TOML document."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxupo.errors import JaxupoError
from jaxupo.text import STRAY_BYTE, quoted, read_text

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
    text = read_text(path).lstrip("\ufeff").rstrip("\x1a\0")
    text = _STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise JaxupoError(f"This is not valid TOML: {error}.{_advice(text, error)}") from None
    # A legacy code page does no harm in a comment. In a name it would have to be guessed.
    values = json.dumps(document, ensure_ascii=False, default=str)
    if spoiled := re.search(f'[^"]*{STRAY_BYTE}[^"]*', values):
        name = quoted(spoiled[0])
        raise JaxupoError(f"{name} is not UTF-8 or UTF-16 text. Save the file as UTF-8.")
    return document


def _advice(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
    return " ".join([f" The line is {quoted(line[:100])}.", *hints[:1]])
