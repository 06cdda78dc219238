"""MkDocs hooks: they bring in the pages at the repository's root, and write the API reference."""

import os
import re
from importlib import import_module
from pathlib import Path

from mkdocs.structure.files import File

DOCS = Path(__file__).parent
ROOT = DOCS.parent
# Where each of the root's pages stands in the site.
ROOT_PAGES = {
    path: "index.md" if path.stem == "README" else path.name.lower()
    for path in map(ROOT.joinpath, ("README.md", "ARCHITECTURE.md", "CHANGELOG.md"))
    if path.exists()
}
REFERENCE = re.compile(r"reference/(gemini[\w.]*)\.md")
LINK = re.compile(r"(!?\[([^\]]*)\])\((?!\w+:)([^)#\s]+)([^)]*)\)")


def reference_page(name):
    """A page with every name that the module exports."""
    from gemini.metrics.base import Distance

    module = import_module(name)
    lines = [f"# `{name}`", module.__doc__]
    for member in sorted(module.__all__, key=str.lower):
        value = getattr(module, member)
        # A metric's members are how the engine talks to it, and no part of the interface.
        is_metric = isinstance(value, type) and issubclass(value, Distance)
        options = "\n    options: {members: false, inherited_members: false}" if is_metric else ""
        lines.append(f"::: {name}.{member}{options}")
    return "\n\n".join(lines)


def on_files(files, config):
    for path, uri in ROOT_PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(path)))
    for name in REFERENCE.findall(str(config.nav)):
        files.append(File.generated(config, f"reference/{name}.md", content=reference_page(name)))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository. Those to files outside the site become plain text."""
    if page.file.abs_src_path is None:
        return markdown

    def relinked(link):
        label, text, path, anchor = link.groups()
        target = Path(os.path.normpath(Path(page.file.abs_src_path).parent / path))
        if target in ROOT_PAGES:
            target = DOCS / ROOT_PAGES[target]
        elif not target.is_relative_to(DOCS):
            return text if target.exists() else link[0]
        return f"{label}({os.path.relpath(target, (DOCS / page.file.src_uri).parent)}{anchor})"

    return LINK.sub(relinked, markdown)
