"""Typesets each formula as MathML, which browsers show with no script and no network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(page_html: str, **_: object) -> str:
    def typeset(match: re.Match) -> str:
        display = "block" if match[1] == "div" else "inline"
        mathml = convert(html.unescape(match[2]), display=display)
        if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
            raise ValueError(f"{unknown[1]} cannot be typeset, in {match[2]}")
        return mathml

    return _FORMULA.sub(typeset, page_html)
