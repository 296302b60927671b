"""Files to a syntax tree. pyRDDLGym's own reader drops lines, so its errors cannot be placed."""

import codecs
import functools
import re
import threading
from pathlib import Path
from typing import Any, NoReturn

from jaxupo.errors import JaxupoError, import_extra

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = re.compile(r"(?<![\w-])(domain|non-fluents|instance)\s+[\w-]+\s*\{")
_PARSER_LOCK = threading.Lock()  # the one parser keeps its position between calls


class _Unexpected(Exception):
    """The parser met `text` at this offset, or the end of the file if both are None."""

    def __init__(self, offset: int | None, text: object) -> None:
        self.offset, self.text = offset, text


def parse(files: list[Path]) -> Any:
    """pyRDDLGym's tree for the blocks of all the files together."""
    blocks: dict[str, Any] = {}
    for path in files:
        found = _parse_file(path)
        for kind in found.keys() & blocks.keys():
            raise JaxupoError(
                f"{files[0]} and {path} both have a block of kind {kind!r}. Keep only one."
            )
        blocks |= found
    _check_complete(blocks, files)
    blocks["non_fluents"] = _non_fluents(blocks)
    return import_extra("pyRDDLGym.core.parser.rddl", "rddl").RDDL(blocks)


def read_text(path: Path) -> str:
    """The file without comments, with plain spaces and line ends, and its lines where they were."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise JaxupoError(f"Cannot read {path}: {error.strerror}.") from None
    text = re.sub(r"\r+\n|\r", "\n", _decode(data))
    text = re.sub(r"//.*", "", text)
    return re.sub(r"[^\S\n]|[\ufeff\u200b\x1a]", " ", text)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # RDDL is ASCII outside its comments, so a wrong guess of code page changes no meaning.
        return data.decode("cp1252", errors="replace")


def _parse_file(path: Path) -> dict[str, Any]:
    text = read_text(path)
    parser = _parser()
    try:
        with _PARSER_LOCK:
            blocks = parser.parse(text)
    except _Unexpected as error:
        raise _syntax_error(path, text, error) from None
    except KeyError as error:
        raise JaxupoError(f"{path}: a block lacks its {error.args[0]} section. Add it.") from None
    _check_no_repeats(path, text)
    return blocks


@functools.cache
def _parser() -> Any:
    def refuse_token(token: Any) -> NoReturn:
        raise _Unexpected(*((token.lexpos, token.value) if token else (None, None)))

    def refuse_character(token: Any) -> NoReturn:
        raise _Unexpected(token.lexpos, token.value[0])

    parser = import_extra("pyRDDLGym.core.parser.parser", "rddl").RDDLParser()
    silence = import_extra("ply.yacc", "rddl").NullLogger()
    parser.p_error = refuse_token
    parser.lexer.t_error = refuse_character  # by default it skips the character and goes on
    parser.lexer.build(errorlog=silence)
    # Starting below the top rule lets each file be parsed alone.
    parser.build(start="rddl_block", debug=False, write_tables=False, errorlog=silence)
    return parser


def _line_number(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _syntax_error(path: Path, text: str, error: _Unexpected) -> JaxupoError:
    if error.offset is None:
        return JaxupoError(
            f"{path}, line {_line_number(text, len(text.rstrip()))}: syntax error, the file ends "
            "inside a block. Close every bracket."
        )
    line = _line_number(text, error.offset)
    source = text.split("\n")[line - 1].strip()
    return JaxupoError(
        f"{path}, line {line}: syntax error at {str(error.text)!r} in {source[:120]!r}. "
        "Correct this, or what comes just before it."
    )


def _check_no_repeats(path: Path, text: str) -> None:
    """The parser would silently keep the last block of each kind."""
    seen = set()
    for match in _BLOCK.finditer(text):
        if match[1] in seen:
            raise JaxupoError(
                f"{path}, line {_line_number(text, match.start())}: a second {match[1]} block. "
                "Put each instance in a file of its own."
            )
        seen.add(match[1])


def _check_complete(blocks: dict[str, Any], files: list[Path]) -> None:
    names = " or ".join(map(str, files))
    if "domain" not in blocks:
        raise JaxupoError(f"There is no domain block in {names}. Name the domain's file first.")
    if "instance" not in blocks:
        raise JaxupoError(
            f"There is no instance block in {names}. Give the instance's file with --instance "
            "(instance= in Python)."
        )
    for section in ("horizon", "discount"):
        if not isinstance(getattr(blocks["instance"], section, None), int | float):
            raise JaxupoError(f"{files[-1]}: the instance needs a line `{section} = NUMBER;`.")
    if "non_fluents" not in blocks and hasattr(blocks["instance"], "non_fluents"):
        raise JaxupoError(
            f"The instance names the non-fluents block {blocks['instance'].non_fluents}, which is "
            f"not in {names}. Copy it into the instance's file."
        )


def _non_fluents(blocks: dict[str, Any]) -> Any:
    """The non-fluents block, which is the only place where pyRDDLGym looks for objects."""
    empty = import_extra("pyRDDLGym.core.parser.nonfluents", "rddl").NonFluents("none", {})
    block = blocks.get("non_fluents", empty)
    listed = [*getattr(blocks["instance"], "objects", []), *(block.objects or [])]
    block.objects = [entry for entry in listed if entry is not None]
    return block
