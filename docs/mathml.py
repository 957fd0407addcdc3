"""An MkDocs hook that typesets formulas as MathML, so that the site needs no script or network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_typeset, content)


def _typeset(match: re.Match[str]) -> str:
    source = html.unescape(match[2])
    typeset = convert(source, display="inline" if match[1] == "span" else "block")
    # The converter passes an unknown command through, where the build should fail.
    if unknown := re.search(r"\\[a-zA-Z]+", typeset):
        raise ValueError(f"{unknown[0]} cannot be typeset, in the formula {source}")
    return typeset
