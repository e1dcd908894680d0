"""An MkDocs hook that typesets the equations as MathML, which browsers show with no script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Where the converter's MathML would not look as TeX does.
_AS_IN_TEX = {
    r'<mo(?: stretchy="false")?>(&#x0002F;|&#x0007C;)</mo>': r"<mi>\1</mi>",  # / and |
    r"((?:&#x0003D;|&#x00028;|\[)</mo><mo)(?=>&#x02212;)": r'\1 form="prefix"',  # − after = ( [
    r"<mi>(ln|log|exp|cos|sin|coth)</mi>": r'<mo lspace="0.1em" rspace="0.15em">\1</mo>',
    r"<mi>(&#x003(?:9[0-9A-F]|A[0-9]);)</mi>": r'<mi mathvariant="normal">\1</mi>',  # Δ, Ω
}
_log = logging.getLogger("mkdocs.hooks.equations")


def _mathml(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2]).strip()
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:
        _log.warning("a command is not known in the equation %s", latex)
    for pattern, replacement in _AS_IN_TEX.items():
        mathml = re.sub(pattern, replacement, mathml)
    return f'<{tag} class="equation">{mathml}</{tag}>'


def on_page_content(content: str, **_: Any) -> str:
    return _EQUATION.sub(_mathml, content)
