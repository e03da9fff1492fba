"""Sphinx's settings for the manual."""

import sarc_mf

project, release = "sarc_mf", sarc_mf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autoclass_content = "class"
napoleon_use_ivar = True
napoleon_use_rtype = False

add_module_names = False

html_theme = "furo"
html_title = "sarc_mf"
html_show_copyright = False
napoleon_use_param = False  # Parameters that share a description are shown once.
