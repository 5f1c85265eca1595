"""Sphinx's settings, for `./run docs`. The pages are plain Markdown, and the README is the first."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

from bilby_sft import __version__

CONTENTS = {
    "Start": "tutorial",
    "Guides": "moving-from-bilby sampler long-signals own-models clusters checking warnings examples",
    "Reference": "api reference models phenomt optional-models detectors input-files file-format glossary",
    "Background": "method accuracy performance paper contributing ../CHANGELOG",
}

project, release = "bilby_sft", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# The source folder is the repository, so that links are the same here and in its file browser.
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**"]
exclude_patterns = [".*", "build", "outdir*"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # the docstrings give the types
napoleon_use_ivar = True
napoleon_attr_annotations = False
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
pygments_style = "default"  # a diff in red and green
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["math.css"]
html_show_copyright = html_copy_source = False


def add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "".join(f"docs/{page}\n" for page in pages.split())
            source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n{entries}```\n"


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so the site loads no script from the internet."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    writer.body.append(f'<div class="math-wrapper">{mathml}</div>' if display == "block" else mathml)
    raise nodes.SkipNode


def skip_fields(app, kind, name, member, skip, options):
    """A named tuple's docstring lists its fields."""
    return skip or str(member.__doc__).startswith("Alias for field")


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_fields)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("build-finished", add_index)
