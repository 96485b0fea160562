project = "keldyshtwa"
copyright = "The keldyshtwa developers"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "keldyshtwa"
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # fits 100 columns
