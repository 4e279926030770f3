"""Settings of Sphinx, which `make docs` runs."""

project = "snnpl-dask"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "description"
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]
