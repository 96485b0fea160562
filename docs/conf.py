import inspect
import re

from sphinx.ext import napoleon

project = "keldyshtwa"
copyright = "The keldyshtwa developers"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "keldyshtwa"
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # fits 100 columns

default_role = "literal"
add_module_names = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 88
autodoc_default_options = {"members": True, "inherited-members": "BaseException,tuple,Result"}


def as_markup(app, what, name, value, options, lines):
    """Docstrings are written for help(): outside backticks and examples, |α⟩ is no markup."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            break
        lines[number] = re.sub(r"(`.*?`)|\|", lambda found: found[1] or r"\|", line)
    # As an extension, Napoleon would read a property's words before a colon as its type.
    style = napoleon.Config(napoleon_use_ivar=True, napoleon_use_rtype=False)
    lines[:] = napoleon.GoogleDocstring(lines, style).lines()


def as_written(app, what, name, value, options, signature, returns):
    """Types keep their short names, and only a constructor with "Args:" is for users."""
    if what == "class" and "Args:" not in value.__doc__:
        return "", None
    if what not in ("class", "function", "method"):
        return None
    found = inspect.signature(value)
    shown = found.replace(
        parameters=[each for each in found.parameters.values() if each.name != "self"],
        return_annotation=found.empty,
    )
    text = re.sub(r": '(.*?)'", r": \1", str(shown))
    return text, None if what == "class" else found.return_annotation


def setup(app):
    app.connect("autodoc-process-docstring", as_markup)
    app.connect("autodoc-process-signature", as_written)
