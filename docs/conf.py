"""Build with ``sphinx-build -W docs docs/_build``."""

from statsmodels_twoway import __version__

project = "statsmodels_twoway"
author = copyright = "The statsmodels_twoway developers"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
