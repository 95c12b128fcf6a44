"""What MkDocs needs beyond the pages, which are written to be read in a clone too."""

import posixpath
import re
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "epijax"


def public_names():
    """Each by the module that defines it."""
    for file in ("__init__.pyi", "datasets/__init__.py"):
        text = (PACKAGE / file).read_text("utf-8")
        for module, names in re.findall(r"^from (?:epijax)?(\.[\w.]+) import (.+)", text, re.M):
            yield from (f"epijax{module}.{name.split()[0]}" for name in names.split(","))


def on_page_markdown(markdown, page, **_):
    def rewritten(link):
        """A link to another file of the repository becomes plain text."""
        target = posixpath.normpath(posixpath.join(posixpath.dirname(page.file.src_uri), link[2]))
        return link[1] if target.startswith("..") else link[0]

    docstrings = "\n\n".join(f"::: {name}" for name in public_names())
    markdown = markdown.replace("<!-- docstrings -->", docstrings)
    return re.sub(r"\[([^\[\]]+)\]\((\.\./[^)]*)\)", rewritten, markdown)
