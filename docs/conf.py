"""Build with ``sphinx-build -W docs docs/_build``."""

import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from statsmodels_twoway import __version__

# Sphinx reads only what lies under docs/. The notebooks are shown with their saved output.
HERE = Path(__file__).parent
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", dirs_exist_ok=True)

project = "statsmodels_twoway"
author = copyright = "The statsmodels_twoway developers"
release = __version__
html_title = f"statsmodels_\N{ZERO WIDTH SPACE}twoway {release}"  # may wrap there
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_math_renderer = "mathml"
default_role = "literal"
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def write_math(writer: Any, node: nodes.Element) -> None:
    """Write an equation as MathML, which a browser shows without a network."""
    math = convert(node.astext(), display="block")
    writer.body.append(f'<div style="padding: 0.7em 0">{math}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
