"""A campaign's results: a folder with an ordinary store for each search, and a list of them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from bwdask.errors import InputError
from bwdask.search.campaign import SUFFIX, Tables
from bwdask.store.files import Damage, replace_file, sealed, unsealed, writing
from bwdask.store.locking import locked
from bwdask.store.reading import CAMPAIGN_FOLDER, StorePath, existing_store, group_attrs

_FORMAT_VERSION = 1
_LIST = "searches.json"


def is_campaign(store: StorePath) -> bool:
    return (Path(store).expanduser() / CAMPAIGN_FOLDER).is_dir()


def member_path(folder: Path, name: str) -> Path:
    """The store of the search whose file has this name."""
    return folder / f"{name.removesuffix(SUFFIX)}.zarr"


@dataclass(frozen=True)
class CampaignStore:
    """A campaign's folder. Each property is read once, so open the folder again to see later changes.

    Attributes
    ----------
    listed
        For each search's name, in the campaign's order: its `n_tiles`, and its tables under the key `search`.
    """

    path: Path
    listed: dict[str, dict[str, Any]]

    @classmethod
    def open(cls, store: StorePath) -> Self:
        path = Path(store).expanduser().absolute()
        file = path / CAMPAIGN_FOLDER / _LIST
        content = unsealed(file.read_bytes()) if file.exists() else None
        if content is None:
            raise Damage(file)
        record = json.loads(content)
        if record["format_version"] != _FORMAT_VERSION:
            raise InputError(f"{store} is a campaign of a later version of bwdask. Upgrade bwdask.")
        return cls(path, record["searches"])

    def save(self) -> None:
        """Write the list. The caller must hold the campaign's lock."""
        record = {"format_version": _FORMAT_VERSION, "searches": self.listed}
        with writing(self.path / CAMPAIGN_FOLDER):
            replace_file(self.path / CAMPAIGN_FOLDER / _LIST, sealed(json.dumps(record, indent=1).encode()))

    @property
    def searches(self) -> dict[str, Tables]:
        return {name: entry["search"] for name, entry in self.listed.items()}

    @cached_property
    def stores(self) -> dict[str, Path]:
        """The store of each search that has been begun."""
        paths = {name: member_path(self.path, name) for name in self.listed}
        return {name: existing_store(path) for name, path in paths.items() if path.exists()}

    @cached_property
    def roots(self) -> dict[str, dict[str, Any]]:
        """The attributes of each store's root."""
        return {name: group_attrs(store) for name, store in self.stores.items()}

    @cached_property
    def shares(self) -> dict[str, float]:
        """For each search that has results, its share of the campaign's templates, and so of its false alarms."""
        counts = {name: root["n_templates"] for name, root in self.roots.items() if root["n_templates"]}
        return {name: count / sum(counts.values()) for name, count in counts.items()}

    @cached_property
    def progress(self) -> dict[str, Any]:
        """The attributes of a store's root that say how far it has come, for the whole campaign."""
        roots = self.roots.values()
        totals = {key: sum(root[key] for root in roots) for key in ("n_tiles_done", "n_tiles_failed", "n_templates")}
        checks = {root["self_check"] for root in roots}
        are_all_begun = len(roots) == len(self.listed)
        if "failed" in checks:
            self_check = "failed"
        else:
            self_check = "passed" if are_all_begun and checks == {"passed"} else "pending"
        return totals | {
            "n_tiles": sum(entry["n_tiles"] for entry in self.listed.values()),
            "complete": int(are_all_begun and all(root["complete"] for root in roots)),
            "self_check": self_check,
        }


def root_attrs(store: StorePath) -> dict[str, Any]:
    """The attributes of a search's root or, for a campaign, those of `CampaignStore.progress`."""
    return CampaignStore.open(store).progress if is_campaign(store) else group_attrs(existing_store(store))


def require_room_for_campaign(path: Path) -> None:
    """Refuse a path that holds anything but a campaign."""
    if path.exists() and not is_campaign(path) and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists, but holds no campaign. It was left as it is: choose another path.")


@contextmanager
def holding_campaign(path: Path) -> Iterator[None]:
    """Lock a campaign against other commands, and make its folder if need be."""
    require_room_for_campaign(path)
    try:
        (path / CAMPAIGN_FOLDER).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Choose a writable place.") from None
    with locked(path / CAMPAIGN_FOLDER):
        yield
