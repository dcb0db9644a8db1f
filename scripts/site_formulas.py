"""An MkDocs hook that typesets the formulas as MathML, so that a page needs no script for them.

A formula that cannot be typeset is a warning, which fails a strict build.
"""

import html
import logging
import re
from importlib.metadata import distribution

from math_core import LatexError, LatexToMathML
from mkdocs.structure.files import File

FONT = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
# How pymdownx.arithmatex marks a formula: \(...\) in a span, or \[...\] in a div.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
VERBATIM = re.compile(r"<(code|math)\b.*?</\1>", re.DOTALL)
converter = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)  # for \widetilde
log = logging.getLogger("mkdocs.hooks.formulas")


def on_files(files, config):
    """Add the font that manual.css names."""
    files.append(File.generated(config, f"assets/{FONT.name}", abs_src_path=str(FONT)))
    return files


def on_page_content(content, page, **_):
    """Replace each formula of a page by its MathML."""

    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning("%s: cannot typeset '%s': %s", page.file.src_uri, latex.strip(), error)
            return match[0]
        if tag == "span":
            return mathml
        # The search would quote the formula as plain text, without its fractions and roots.
        return f'<div class="formula" data-search-exclude>{mathml}</div>'

    content = MARKED.sub(typeset, content)
    for line in VERBATIM.sub("", content).splitlines():
        if "$" in line:
            log.warning(
                "%s: a $ is not part of a formula. Put blank lines around $$...$$, and no space "
                "just inside $...$: %s",
                page.file.src_uri,
                line,
            )
    return content
