"""Build with ``sphinx-build -W docs docs/_build``."""

import shutil
from pathlib import Path

from statsmodels_twoway import __version__

# Sphinx reads only what lies under docs/. The notebooks are shown with their saved output.
HERE = Path(__file__).parent
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", dirs_exist_ok=True)

project = "statsmodels_twoway"
author = copyright = "The statsmodels_twoway developers"
release = __version__
html_title = f"{project} {release}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
default_role = "literal"
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
