"""Carrying a search file's comments over to a file that is made from it. They may warn of its ephemeris."""

import re
from collections import defaultdict
from collections.abc import Iterator

# A string of any of TOML's four kinds, in which a # is no comment; or a comment.
_STRING_OR_COMMENT = re.compile(r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|(#[^\n]*)''')
_HEADING = re.compile(r"\s*\[\[?\s*([A-Za-z_][\w.]*)\s*\]")
_KEY = re.compile(r"\s*([\w.]+)\s*=")


def _lines(text: str) -> Iterator[tuple[str, str, str]]:
    """For each line: the dotted name of the table or key that it begins, if any; its TOML; and its comment."""
    comments = {text.count("\n", 0, found.start()): found[1] for found in _STRING_OR_COMMENT.finditer(text) if found[1]}
    table = ""
    for number, line in enumerate(text.split("\n")):
        comment = comments.get(number, "")
        code = line.removesuffix(comment)
        heading = _HEADING.match(code)
        key = _KEY.match(code)
        if heading:
            table = heading[1]
        name = table if heading else f"{table}.{key[1]}".lstrip(".") if key else ""
        yield name, code.strip(), comment.rstrip()


def _comments_by_name(text: str) -> dict[str, list[str]]:
    """Each comment, under the key or table that it stands beside or above. Those at the top and the end get ""."""
    by_name: dict[str, list[str]] = defaultdict(list)
    waiting: list[str] = []
    latest = ""
    for name, code, comment in _lines(text):
        if name:
            by_name[name if latest else ""] += waiting
            waiting = []
            latest = name
        if comment:
            (by_name[latest] if code else waiting).append(comment)
    by_name[""] += waiting
    return by_name


def with_comments(text: str, source: str, source_name: str) -> str:
    """Add the comments of `source` to a search file's text, each above the same key, or else at the top."""
    comments = _comments_by_name(source)
    own_comments = {comment for _, _, comment in _lines(text)}
    lines = []
    for line, (name, _, _) in zip(text.split("\n"), _lines(text), strict=True):
        if name:
            lines += [comment for comment in comments.pop(name, []) if comment not in own_comments]
        lines.append(line)

    others = [comment for comment in comments.pop("", []) if comment not in own_comments]
    for name, orphans in comments.items():
        others += [
            f"# ({name}) {comment.removeprefix('#').strip()}" for comment in orphans if comment not in own_comments
        ]
    if others:
        # Escaping keeps a line break in the name from ending the comment.
        lines = [f"# These comments are from {source_name!a}, and describe that file:", *others, "", *lines]
    return "\n".join(lines)
