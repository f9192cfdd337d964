"""Settings for Sphinx."""

import skcfa

project = "skcfa"
release = skcfa.__version__
copyright = "the skcfa developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
numpydoc_show_class_members = False
autodoc_typehints = "none"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"demo\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "pydata_sphinx_theme"
html_title = "skcfa"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 8, "navbar_align": "left"}
html_sidebars = {page: [] for page in ("results", "departures", "upgrading", "contributing")}
