"""Settings of the manual. `make docs` builds it."""

import dataclasses
import importlib.metadata
import inspect
import re

project = "gpubeam"
release = importlib.metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = False
html_static_path, html_css_files = ["style"], ["manual.css"]
napoleon_use_param = False  # Parameters that are described together stay together.
myst_heading_anchors = 3
default_role = "literal"
smartquotes = False  # They would turn a flag's two hyphens into a dash.
autodoc_typehints, autodoc_preserve_defaults = "none", True
toc_object_entries_show_parents = "hide"

_FIELD = re.compile(r"(?:^    # (.*)\n)?^    ([a-z]\w*): [^#\n]*(?:# (.*))?$", re.M)


def describe_fields(app, what, name, member, options, lines):
    """A dataclass says what its fields hold in comments beside them."""
    if what == "class" and dataclasses.is_dataclass(member):
        source = inspect.getsource(member).split("\n    def ")[0]
        lines.append("")
        for above, field, beside in _FIELD.findall(source):
            text = (above or beside).replace("*", r"\*")
            lines.append(f"- ``{field}``" + f": {text}" * bool(text))
        lines.append("")


def from_plain_text(app, what, name, member, options, lines):
    """In a docstring * and | are mathematics, and a sentence after the parameters is not one."""
    marked = re.sub(r"(`[^`]*`)|[*|]", lambda found: found[1] or f"\\{found[0]}", "\n".join(lines))
    lines[:] = marked.replace("\nThe other parameters", "\n\nThe other parameters").split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", from_plain_text, priority=100)
    app.connect("autodoc-process-docstring", describe_fields)
