"""Settings of the manual. CONTRIBUTING.md has the commands that build it."""

import sys
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import sklearn_spatial

sys.path.append(str(Path(__file__).parent / "_extensions"))

project = "sklearn-spatial"
release = sklearn_spatial.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.katex",
    "project_links",
]
exclude_patterns = ["_templates"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

# KaTeX's script ships with the extension, but its style sheet and fonts are fetched from the web.
# MathML needs neither.
katex_options = "output: 'mathml'"
katex_css_path = "manual.css"

default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

STUDIES = [
    "tune_radius.py",
    "tune_and_compare.py",
    "spillover_or_shared.py",
    "predict_grid.py",
    "table_for_a_paper.py",
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder([*STUDIES, "*"]),
    "abort_on_example_error": True,
    "capture_repr": (),
    "default_thumb_file": str(Path(__file__).parent / "images" / "lucas_grid.png"),
    # A notebook would lack the code that a page hides, and so could not run.
    "notebook_extensions": set(),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "remove_config_comments": True,
}

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
