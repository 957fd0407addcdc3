"""Text for Markdown, for pdfLaTeX, and for terminals that know ASCII only."""

import re
import unicodedata

# Each sign in ASCII, and in LaTeX's mathematics.
_SIGNS = {
    "±": ("+/-", r"\pm"), "−": ("-", "-"), "–": ("-", "-"), "×": ("x", r"\times"),
    "·": ("*", r"\cdot"), "≈": ("~", r"\approx"), "≤": ("<=", r"\leq"), "≥": (">=", r"\geq"),
    "∂": ("d", r"\partial"), "∇": ("grad ", r"\nabla"), "√": ("sqrt ", r"\surd"),
    "∞": ("inf", r"\infty"), "→": ("->", r"\to"), "²": ("^2", "^2"), "…": ("...", r"\ldots"),
}  # fmt: skip
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}  # fmt: skip
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u0327", "`'^~\"c", strict=True))
_LATEX_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
# The symbols of the tables, and numbers with an exponent, as words of their own.
_FORMULAS = re.compile(
    r"(?<![^ ±(=])([YZ]_0|L²|[fN] ?= ?\d+|[uZ]|-?\d(?:\.\d+)?e[+-]\d+)(?=$|[ ±),:]|\.(?: |$))"
)
# As entities, since not every dialect takes a backslash before them.
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;", "$": "&#36;", "~": "&#126;"}


def _greek_name(sign: str) -> str:
    name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if sign.isupper() else name


def ascii_text(text: str) -> str:
    def plain(sign: str) -> str:
        if sign in _SIGNS:
            return _SIGNS[sign][0]
        if sign in _LATEX_GREEK:
            return _greek_name(sign)
        return unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode() or "?"

    return "".join(map(plain, text))


def latex_text(text: str) -> str:
    def written(sign: str) -> str:
        letter, *marks = list(unicodedata.normalize("NFD", sign))
        if sign.isascii():
            return _LATEX.get(sign, sign if sign.isprintable() else "?")
        if sign in _SIGNS:
            return f"${_SIGNS[sign][1]}$"
        if sign in _LATEX_GREEK:
            return f"$\\{_greek_name(sign)}$"
        if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
        return f"(U+{ord(sign):04X})"

    def formula(symbol: str) -> str:
        symbol = re.sub(r"e\+?(-?\d+)", r" \\cdot 10^{\1}", symbol)
        return f"${symbol.replace('²', '^2')}$"

    parts = _FORMULAS.split(unicodedata.normalize("NFC", " ".join(text.split())))
    return "".join(
        formula(part) if index % 2 else "".join(map(written, part))
        for index, part in enumerate(parts)
    )


def markdown_text(text: str) -> str:
    # An underscore inside a word is no emphasis, and error names read better without escapes.
    text = re.sub(r"[\\`*\[\]{}|#!]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
    text = re.sub(
        r"^(\d*)((?<=\d)[.)](?= )|(?<!\d)[-+](?=[- ]))", r"\1\\\2", text
    )  # or it is a list
    return "".join(_ENTITIES.get(sign, sign) for sign in text)
