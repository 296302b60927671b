"""Files to a syntax tree. pyRDDLGym's own reader drops lines, so its errors cannot be placed."""

import functools
import re
import threading
from pathlib import Path
from typing import Any, NoReturn

from jaxupo.errors import JaxupoError, import_extra
from jaxupo.rddl.parsing.blocks import Block, assemble
from jaxupo.text import quoted, read_text

_BLOCK = re.compile(r"(?<![\w-])(domain|non-fluents|instance)\s+([\w-]+)\s*\{")
_ODD_SPACE = re.compile(r"[^\S\n]|[\ufeff\u200b\x1a\udca0]")  # the last is a code page's no-break
_PARSER_LOCK = threading.Lock()  # the one parser keeps its position between calls


class _Unexpected(Exception):
    """The parser met `text` at this offset, or the end of the file if both are None."""

    def __init__(self, offset: int | None, text: object) -> None:
        self.offset, self.text = offset, text


def parse(files: list[Path], instance: str | None = None) -> Any:
    """pyRDDLGym's tree for the files together. `instance` is a name, if they hold several."""
    first, *others = map(_parse_file, files)
    later = [block for found in others for block in found]
    for kind in ("domain", "instance"):
        if all(any(block.kind == kind for block in found) for found in (first, later)):
            raise JaxupoError(
                f"{files[0]} and {files[-1]} both have a block of kind {kind!r}. Keep only one."
            )
    return assemble([*first, *later], files, instance)


def parse_expression(text: str) -> Any:
    """pyRDDLGym's tree for an expression that is known to be well formed."""
    fluent = "pvariables { x : {state-fluent, int, default = 0}; }; cpfs { x' = x; };"
    with _PARSER_LOCK:
        ((_, domain),) = _parser().parse(f"domain d {{ {fluent} reward = {text}; }}")
    return domain.reward


def has_instance(path: Path) -> bool:
    return any(match[1] == "instance" for match in _BLOCK.finditer(_read_code(path)))


def _read_code(path: Path) -> str:
    """The file without comments, with plain spaces and line ends, and its lines where they were."""
    try:
        text = re.sub(r"//.*", "", read_text(path))
    except JaxupoError as error:
        raise JaxupoError(f"{path}: {error}") from None
    return _ODD_SPACE.sub(" ", text)


def _parse_file(path: Path) -> list[Block]:
    text = _read_code(path)
    parser = _parser()
    try:
        with _PARSER_LOCK:
            blocks = parser.parse(text)
    except _Unexpected as error:
        raise _syntax_error(path, text, error) from None
    except KeyError as error:
        raise JaxupoError(f"{path}: a block lacks its {error.args[0]} section. Add it.") from None
    _check_no_repeats(path, text)
    return [
        Block(kind, tree[0], path, tree[1]) if kind == "instance" else Block(kind, tree, path)
        for kind, tree in blocks
    ]


@functools.cache
def _parser() -> Any:
    def refuse_token(token: Any) -> NoReturn:
        raise _Unexpected(*((token.lexpos, token.value) if token else (None, None)))

    def refuse_character(token: Any) -> NoReturn:
        raise _Unexpected(token.lexpos, token.value[0])

    parser = import_extra("pyRDDLGym.core.parser.parser", "rddl").RDDLParser()
    silence = import_extra("ply.yacc", "rddl").NullLogger()
    split_off_non_fluents = parser.fake_nonfluents_block

    def keep_every_block(parts: Any) -> None:  # by default only the last of each kind is kept
        parts[0] = [] if parts[1] is None else [*parts[1], parts[2]]

    def own_non_fluents(sections: dict[str, Any]) -> Any:
        if "non_fluents" not in sections:  # a domain without object types has none to list
            sections.setdefault("objects", [])
        return split_off_non_fluents(sections)

    keep_every_block.__doc__ = parser.p_rddl_block.__doc__  # which is the rule's grammar
    parser.p_rddl_block, parser.fake_nonfluents_block = keep_every_block, own_non_fluents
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
        f"{path}, line {line}: syntax error at {quoted(str(error.text))} in "
        f"{quoted(source[:120])}. Correct this, or what comes just before it."
    )


def _check_no_repeats(path: Path, text: str) -> None:
    seen = set()
    for match in _BLOCK.finditer(text):
        if match.groups() in seen:
            raise JaxupoError(
                f"{path}, line {_line_number(text, match.start())}: a second {match[1]} block "
                f"named {match[2]}. Give each a name of its own."
            )
        seen.add(match.groups())
