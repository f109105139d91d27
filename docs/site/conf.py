"""Sphinx's settings for `make docs`. The source folder is the top of the repository.

So a relative link means the same on the site as in the repository.
"""

import sys
from pathlib import Path

import mmv_gpu

sys.path.insert(0, str(Path(__file__).parent))

project = "mmv-gpu"
release = mmv_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "plain_pages", "mathml"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "examples/README.md"]
exclude_patterns = [".*", "build"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only: quotes in docstrings are those of Python strings

default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # most are `Array`; the docstrings give the shapes
autodoc_mock_imports = ["dask", "distributed", "matplotlib", "mne", "sklearn", "torch"]
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mmv-gpu {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
