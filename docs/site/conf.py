"""How `make docs` turns the Markdown pages and the docstrings into a site."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

from pycbc_ratiofilter import __version__

ROOT = Path(__file__).resolve().parents[2]

project, release = "pycbc_ratiofilter", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/site/api.rst"]
default_role = "py:obj"
myst_fence_as_directive = ["math", "mermaid"]
myst_heading_anchors = 4
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_google_docstring, napoleon_use_ivar = False, True
html_theme, html_title = "furo", f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False


def _contents(readme: str) -> str:
    """Every page, in the order in which the README's table names them."""
    named = re.findall(r"\]\(([\w/-]+)\.md\)", readme.partition("## The manual")[2])
    found = [path.relative_to(ROOT) for each in include_patterns for path in ROOT.glob(each)]
    pages = dict.fromkeys([*named, *sorted(path.with_suffix("").as_posix() for path in found)])
    return "\n".join(["", "```{toctree}", ":hidden:", *(p for p in pages if p != root_doc), "```"])


def _prepare(app, name, source):
    """The pages write inline equations as GitHub and GitLab do."""
    source[0] = re.sub(r"\$`([^`]+)`\$", r"{math}`\1`", source[0])
    if name == root_doc:
        source[0] += _contents(source[0])


def _write_equation(writer, node):
    """As MathML, which a browser draws without fetching a script or a font."""
    block = isinstance(node, nodes.math_block)
    equation = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f"<p>{equation}</p>" if block else equation)
    raise nodes.SkipNode


def _add_index(app, error):
    if not error:
        (app.outdir / "index.html").write_bytes((app.outdir / f"{root_doc}.html").read_bytes())


def setup(app):
    app.connect("source-read", _prepare)
    app.connect("build-finished", _add_index)
    app.add_html_math_renderer("mathml", (_write_equation, None), (_write_equation, None))
