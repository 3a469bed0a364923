"""Sphinx's settings. `make docs` builds the manual from the top folder's Markdown pages."""

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

from estlimits import __version__

project = "estlimits"
release = __version__
html_show_copyright = False

root_doc = "index"
include_patterns = ["index.rst", "*.md", "docs/*.md", "docs/*.rst", "tests/golden/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
lexers["csv"] = TextLexer()

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
