"""The manual's site. Build it with ``sphinx-build -W -j 2 docs docs/_build``."""

import sys
from pathlib import Path

import volpm

sys.path.insert(0, str(Path(__file__).parent))

project, release = "volpm", volpm.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxcontrib.bibtex",
    "extensions",
]
exclude_patterns = ["_build", "_templates", "jupyter_execute"]
templates_path = ["_templates"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn --save into a dash.

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_timeout = 900
nb_merge_streams = True

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
napoleon_google_docstring = False
napoleon_use_rtype = False
# Names that differ only by case would share a file on macOS and Windows.
autosummary_filename_map = {"volpm.Fit": "volpm.Fit-class"}

bibtex_bibfiles = ["references.bib"]
bibtex_reference_style = "author_year_round"
bibtex_default_style = "plain"

html_theme, html_title = "furo", "volpm"
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["_static"], ["site.css"]
