"""The engines: sheets of templates in, their toplist and histogram out. Each statistic picks its own."""

from bwdask.errors import InputError, suggest

ENGINES = ("fast", "lal")


def check_engine(name: str) -> None:
    if name not in ENGINES:
        raise InputError(f"Found the unknown engine {name!r}. {suggest(name, ENGINES)}")
