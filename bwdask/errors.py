"""The two ways in which bwdask stops on purpose, and help in wording their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """Something that the user supplied cannot be used.

    The message names the cause and the remedy. Commands print it and exit with status 2.

    Examples
    --------
    >>> try:
    ...     bwdask.Search.from_file("no-such-file.toml")
    ... except bwdask.InputError as error:
    ...     print(error)
    Cannot read no-such-file.toml: No such file or directory.
    """


class RunError(RuntimeError):
    """The input was good, but the work was cancelled, ended incomplete, or failed its check against LAL.

    Whatever was stored is kept, and the same call resumes it. Commands print the message and exit with status 1.

    Examples
    --------
    >>> try:
    ...     toplist = bwdask.run(search, "out.zarr", workers=1)
    ... except bwdask.RunError as error:
    ...     print(f"The search is not finished: {error}")
    """


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a name, such as that of a campaign's search, before the message of any `InputError` in this block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices` to a misspelt word, or that lists them all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values())}."


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"Found {name} = {value!r}, but a whole number from {least} up is wanted.")
