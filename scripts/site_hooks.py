"""MkDocs hooks that let the manual link as plain files do, also to files outside docs/.

The README becomes the front page, and each other such file a page under repository/.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
DOCS, README = ROOT / "docs", ROOT / "README.md"
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")  # a link's file, without its anchor
_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}


def place(source: Path) -> str:
    """Where the site has this file of the repository."""
    if source == README:
        return "index.md"
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    return f"repository/{source.relative_to(ROOT).as_posix().removesuffix('.md')}.md"


def page_text(source: Path) -> tuple[str, set[Path]]:
    """The file as Markdown with the site's links, and the files that it links to."""
    text, targets = source.read_text(encoding="utf-8"), set()
    if source.suffix != ".md":
        title, language = source.relative_to(ROOT).as_posix(), _LANGUAGES.get(source.suffix, "text")
        return f"# `{title}`\n\n````{language}\n{text}````\n", set()

    def moved(link: re.Match[str]) -> str:
        targets.add(target := (source.parent / link[0]).resolve())
        return Path(os.path.relpath(place(target), Path(place(source)).parent)).as_posix()

    # GitHub ignores what follows a code block's language, and Python-Markdown does not.
    text = re.sub(r"^(```\w+) .*$", r"\1", text, flags=re.MULTILINE)
    return _LINK.sub(moved, text), targets


def on_files(files: Any, config: Any) -> Any:
    waiting, seen = {README, *DOCS.glob("*.md")}, set()
    while waiting:
        seen.add(source := waiting.pop())
        text, targets = page_text(source)
        if (found := files.get_file_from_path(place(source))) is not None:
            found.content_string = text
        else:
            files.append(File.generated(config, place(source), content=text))
        # MkDocs itself reports a link to a missing file.
        waiting |= {x for x in targets - seen if x.is_file() and not x.is_relative_to(DOCS)}
    return files
