"""Link plain Markdown to the generated pages, and check that the API reference is complete.

The pages need no markup of Sphinx's for these links, so they also read well in the repository.
"""

import importlib
import pkgutil
import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging

import sklearn_spatial


def public_paths() -> list[str]:
    """Return the import path of every name in the ``__all__`` of a public module."""
    inner = [each.name for each in pkgutil.iter_modules(sklearn_spatial.__path__)]
    modules = ["sklearn_spatial", *(f"sklearn_spatial.{name}" for name in inner if name[0] != "_")]
    return [f"{path}.{name}" for path in modules for name in importlib.import_module(path).__all__]


PUBLIC = public_paths()
# These bare names also mean a method, or scikit-learn's own object.
AMBIGUOUS = {"effects", "terms", "Pipeline", "make_pipeline"}
TARGETS = {
    spelling: path
    for path in PUBLIC
    for spelling in (path, path.partition(".")[2], path.rpartition(".")[2])
    if spelling not in AMBIGUOUS
}


def link_repository_files(app: Sphinx, docname: str, source: list[str]) -> None:
    """Point links to an example at its gallery page, and those to CONTRIBUTING.md at its copy."""
    text = re.sub(r"\]\((?:\.\./)+examples/(\w+)\.py\)", r"](/gallery/\1.rst)", source[0])
    source[0] = re.sub(r"\]\((?:\.\./)+CONTRIBUTING\.md", "](/contributing.md", text)


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Make each public name in backticks a link to its page."""
    for literal in list(doctree.findall(nodes.literal)):
        path = TARGETS.get(literal.astext().removesuffix("()"))
        if path and not isinstance(
            literal.parent, nodes.reference | nodes.title | addnodes.pending_xref
        ):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=path)
            literal.parent.replace(literal, link)
            link.append(literal)


def keep_inherited_text(app: Sphinx, env: Any, node: nodes.Element, text: nodes.Node) -> Any:
    """Show as plain text the links of inherited docstrings into scikit-learn's own manual."""
    is_inherited = node.get("refdoc", "").startswith("api/generated/")
    return text if is_inherited and node["reftype"] in ("ref", "term") else None


def check_reference(app: Sphinx, env: Any) -> None:
    """Warn of each public name without a page. A strict build then fails."""
    for path in PUBLIC:
        if path not in env.get_domain("py").objects:
            logging.getLogger(__name__).warning("%s is missing from docs/api/index.md.", path)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", link_repository_files)
    app.connect("doctree-read", link_public_names)
    app.connect("missing-reference", keep_inherited_text)
    app.connect("env-check-consistency", check_reference)
    return {"parallel_read_safe": True}
