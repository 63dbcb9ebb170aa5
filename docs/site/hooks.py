"""What MkDocs needs to make a site of pages that also read well in the repository."""

import html
import posixpath
import re
import runpy
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
PICTURES = ROOT / "build/pictures"
# The pages that live outside docs, and their places in the site.
ELSEWHERE = {
    "README.md": "index.md",
    "LICENSE": "licence.md",
    "contrib/README.md": "contrib/index.md",
}
ELSEWHERE |= {
    f"contrib/{page.parent.name}/README.md": f"contrib/{page.parent.name}.md"
    for page in ROOT.glob("contrib/*/README.md")
}
_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!\w+:)([^)#\s]+)", re.S)
_API = re.compile(r"<!-- api: (.*?) -->\n.*?<!-- end -->", re.S)
_EQUATION = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.S)
_public_names = runpy.run_path(str(ROOT / "docs/refresh.py"))["public_names"]


def on_config(config):
    """Give anchors the names that they have in the repository's own view of a page."""
    config.mdx_configs["toc"]["slugify"] = lambda title, separator: re.sub(
        r"[^\w -]", "", title.lower()
    ).replace(" ", separator)


def on_files(files, config):
    """Add the pages from elsewhere, draw every picture afresh, and complete the navigation."""
    for source, page in ELSEWHERE.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    draw = [sys.executable, ROOT / "docs/pictures/draw.py", "--into", PICTURES]
    if subprocess.run(draw).returncode:
        raise PluginError("a picture could not be drawn.")
    for script in ROOT.glob("docs/pictures/*.py"):
        if script.stem != "draw":
            name = f"{script.stem}.png"
            if stored := files.get_file_from_path(f"pictures/{name}"):
                files.remove(stored)
            files.append(
                File.generated(config, f"pictures/{name}", abs_src_path=str(PICTURES / name))
            )
    _expand_patterns(config.nav, sorted(file.src_uri for file in files.documentation_pages()))
    return files


def _expand_patterns(nav, pages):
    """Give each page that `nav` does not name to the longest pattern that matches it."""
    values = [value for entry in nav for value in entry.values()]
    sections = [value for value in values if isinstance(value, list)]
    entries = [*values, *(entry for section in sections for entry in section)]
    named = [next(iter(e.values())) if isinstance(e, dict) else e for e in entries]
    left = [page for page in pages if page not in named]
    patterns = [(entry, section) for section in sections for entry in section if "*" in entry]
    for pattern, section in sorted(patterns, key=lambda pair: -len(pair[0])):
        at = section.index(pattern)
        section[at : at + 1] = [page for page in left if fnmatch(page, pattern)]
        left = [page for page in left if page not in section]


def on_page_markdown(markdown, page, **_):
    """Point links at the site's pages, and put the docstrings in place of the lists of names."""
    folder = Path(page.file.abs_src_path).parent.resolve().relative_to(ROOT).as_posix()

    def relink(link):
        if not link[1]:
            return link[0]
        target = posixpath.normpath(posixpath.join(folder, link[1]))
        target = ELSEWHERE.get(target, target.removeprefix("docs/"))
        return f"]({posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or '.')}"

    def document(part):
        module, names = _public_names(part[1])
        return "".join(f"::: {module.__name__}.{name}\n\n" for name in names)

    return _API.sub(document, _LINK.sub(relink, markdown))


def on_page_content(content, **_):
    """Turn equations into MathML, which a browser draws with no script and no network."""

    def mathml(part):
        # latex2mathml lacks the operator arg, and leaves the backslash on an enlarged brace.
        latex = re.sub(r"\\arg(?![a-z])", r"\\operatorname{arg}", html.unescape(part[2]))
        math = convert(latex, display="block" if part[1] == "div" else "inline")
        math = re.sub(r">\\([{}])<", r">\1<", math)
        if unknown := re.search(r">(\\[^<]*)<", math):
            raise PluginError(f"{unknown[1]} is not understood in the equation {part[2]}")
        return f'<{part[1]} class="arithmatex">{math}</{part[1]}>'

    return _EQUATION.sub(mathml, content)
