"""Sphinx's settings for `make docs`.

The site's sources are the Markdown files of the repository, where they lie, so that one link works on the site and on
a forge. The README is the front page, and its list of pages becomes the site's menu.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import bwdask

project = "bwdask"
release = bwdask.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "workflows/README.md"]
exclude_patterns = [".*", "build", "output"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False

# Docstrings put names and commands in single backticks, as Markdown does.
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"bwdask {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the front page a hidden table of contents for each table under its heading "Manual"."""
    if page != root_doc:
        return
    manual = source[0].partition("\n## Manual\n")[2]
    for table in re.findall(r"(?:^\|.*\n)+", manual, re.MULTILINE):
        caption = table.split("|")[1].strip()
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\)", table, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def write_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write an equation as MathML, which browsers draw with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # The converter passes a command that it does not know through as text.
    if "\\" in mathml:
        logging.getLogger(__name__).warning(f"Cannot convert the equation {node.astext()}", location=node)
    translator.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    """Web servers look for index.html."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_menu)
    app.connect("build-finished", copy_front_page)
