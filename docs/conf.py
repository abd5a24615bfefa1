"""Settings of the manual, which `make docs` builds with Sphinx."""

import torch_semiparam

project = html_title = "torch_semiparam"
release = torch_semiparam.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The pages are plain Markdown, so that they read the same in a repository's viewer.
myst_heading_anchors = 3
smartquotes = False

default_role = "py:obj"  # `Result` in a docstring is a link
add_module_names = False
autodoc_default_options = {"member-order": "bysource"}
autodoc_inherit_docstrings = False  # or each of Lightning's hooks would be listed
autodoc_typehints = "none"
napoleon_use_ivar = True
strip_signature_backslash = True  # or the attribute coef_ would be read as a link to coef
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = html_css_files = ["style.css"]


def keep_colons(app, what, name, value, options, lines):
    """Napoleon takes what precedes a colon in a property's first line for its type."""
    if what in ("property", "attribute") and lines:
        lines[:0] = [".. no type", ""]


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=100)
