"""Build with ``sphinx-build -W docs docs/_build``."""

import re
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
nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "remove"  # progress bars
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

# These pages run as the site is built, and show what their examples print, warn of and draw.
RUN = ["tutorial", "checking", "responses", "treatment", "tables"]
PREAMBLE = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
---
```{code-cell} python
:tags: [remove-cell]
%matplotlib inline
import textwrap, warnings
import matplotlib
matplotlib.rcParams["figure.figsize"] = 7, 3.8
get_ipython().ast_node_interactivity = "none"
warnings.showwarning = lambda text, kind, *_: print(textwrap.fill(f"{kind.__name__}: {text}", 85))
```
"""


def run_examples(app: Any, name: str, source: list[str]) -> None:
    """Turn a page into a notebook, whose own output replaces any that the page has written out."""
    if name in RUN:
        page = re.sub(r"(?<=```\n)\n```text\n.*?```\n", "", source[0], flags=re.DOTALL)
        source[0] = PREAMBLE + page.replace("```python", "```{code-cell} python")


def write_math(writer: Any, node: nodes.Element) -> None:
    """Write an equation as MathML, which a browser shows without a network."""
    math = convert(node.astext(), display="block")
    writer.body.append(f'<div style="padding: 0.7em 0">{math}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", run_examples)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
