import pydoc

import bwdask
from bwdask.search.reference import with_current_keys
from bwdask.search.sections import TABLES
from tests.helpers import ROOT


def test_the_manual_has_the_current_keys():
    page = (ROOT / "docs" / "search-file.md").read_text()
    assert page == with_current_keys(page), "Run: python -m bwdask.search.reference docs/search-file.md"


def test_help_describes_every_key():
    text = " ".join(pydoc.render_doc(bwdask.Search, renderer=pydoc.plaintext).replace(" | ", " ").split())
    for table in TABLES.values():
        for name, key in table.model_fields.items():
            assert key.description and key.description.endswith(".") and f"`{name}` (" in text
    assert "`size` (default `1000`): The number of entries in the overall toplist." in text
