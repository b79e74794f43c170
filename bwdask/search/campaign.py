"""A campaign: several searches, each under the name of its file, and where their bands meet."""

from collections.abc import Mapping
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, Self

from bwdask.errors import InputError
from bwdask.formats.paths import expanded
from bwdask.search.model import Search

SUFFIX = ".toml"
# Two positions within this angle (rad), 2 arcseconds, are taken for one star. Catalogues differ by less.
_SAME_POSITION = 1e-5
# Hz. Edges that are closer than this meet; the rest is rounding.
_SAME_FREQUENCY = 1e-9

# The tables of a search, as `Search.to_dict` gives them and a store keeps them.
Tables = Mapping[str, Any]


def is_same_star(first: Tables, second: Tables) -> bool:
    return all(abs(first["target"][angle] - second["target"][angle]) < _SAME_POSITION for angle in ("ra", "dec"))


def band_of(search: Tables) -> tuple[float, float]:
    """A search's lowest and highest frequency (Hz)."""
    freq = search["space"]["freq"]
    return (freq[0], freq[1]) if isinstance(freq, list) else (freq, freq)


def by_target(searches: Mapping[str, Tables]) -> dict[str, list[str]]:
    """The names of each star's searches, from the lowest frequency up, under a label for that star."""
    groups: list[list[str]] = []
    for name in sorted(searches):
        same = [group for group in groups if is_same_star(searches[group[0]], searches[name])]
        if same:
            same[0].append(name)
        else:
            groups.append([name])

    targets: dict[str, list[str]] = {}
    for group in groups:
        target = searches[group[0]]["target"]
        label = target.get("name", "")
        if not label or label in targets:
            label = f"{label or 'the star'} at ra {target['ra']:.5f}, dec {target['dec']:.5f} rad"
        targets[label] = sorted(group, key=lambda name: band_of(searches[name]))
    return targets


def seam_remarks(searches: Mapping[str, Tables]) -> list[str]:
    """Name each gap and each overlap between the bands that are searched for one star."""
    remarks = []
    for names in by_target(searches).values():
        highest = names[0]
        for previous, name in pairwise(names):
            highest = max(highest, previous, key=lambda other: band_of(searches[other])[1])
            reached = band_of(searches[highest])[1]
            low, high = band_of(searches[name])
            if low > reached + _SAME_FREQUENCY:
                remarks.append(f"There is a gap between {highest} and {name}: {reached:.10g} to {low:.10g} Hz.")
            elif low < reached - _SAME_FREQUENCY:
                remarks.append(f"{highest} and {name} overlap from {low:.10g} to {min(high, reached):.10g} Hz.")
    return remarks


class Campaign:
    """What the user asks for. The public `bwdask.Campaign` adds the plan."""

    _search_type: type[Search] = Search

    def __init__(self, searches: Mapping[str, Search]) -> None:
        if not isinstance(searches, Mapping) or not searches:
            raise InputError(f"Found {searches!r:.60}, but a dictionary of one or more searches, by name, is wanted.")
        named: dict[str, Search] = {}
        for name, search in searches.items():
            if not isinstance(search, Search):
                raise InputError(f"Found {search!r:.60} for {name!r}, but a bwdask.Search is wanted.")
            file_name = str(name).removesuffix(SUFFIX) + SUFFIX
            if "/" in file_name or file_name.startswith(".") or not file_name.isprintable() or file_name in named:
                raise InputError(f"Found the search name {name!r}, but a plain file name, used once, is wanted.")
            named[file_name] = search
        targets = by_target({name: search.to_dict() for name, search in named.items()})
        self.searches = {name: named[name] for names in targets.values() for name in names}

    @classmethod
    def from_folder(cls, folder: str | PathLike[str]) -> Self:
        """Read every search file in a folder.

        Parameters
        ----------
        folder : str or path-like
            Its files that end in .toml are the searches. Hidden files and other folders within it are left out.

        Returns
        -------
        Campaign

        Raises
        ------
        InputError
            If the folder has no search file, or if one cannot be used.

        Examples
        --------
        >>> import pathlib
        >>> pathlib.Path("searches").mkdir()
        >>> search.to_file("searches/first.toml")
        >>> list(bwdask.Campaign.from_folder("searches").searches)
        ['first.toml']
        """
        path = Path(expanded(folder))
        files = sorted(path.glob(f"[!.]*{SUFFIX}"))
        if not files:
            found = "no file that ends in .toml" if path.is_dir() else "no folder"
            raise InputError(f"Found {found} at {folder}, but a folder of search files is wanted.")
        return cls({file.name: cls._search_type.from_file(file) for file in files})

    def __repr__(self) -> str:
        return f"<Campaign of {', '.join(self.searches)}>"
