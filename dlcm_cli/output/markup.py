"""Sheets as Markdown and as booktabs LaTeX, with users' labels kept as text."""

import re
import unicodedata
from collections.abc import Iterable

from dlcm_cli.output.sheet import Row, Sheet, printable

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*-,"},  # these would join with what precedes them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\textquotedbl{}",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2212": "$-$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split())}
_LATEX |= {
    unicodedata.lookup(f"greek small letter {n}"): f"$\\{n}$"
    for n in ("pi", "rho", "sigma", "tau", "phi", "chi", "psi", "omega")
}
_FIGURE = re.compile(r"(\(?)([<+-]?[0-9.]+)(?:e([+-][0-9]+))?(\)?)")
_ROWS_ON_A_PAGE = 44


def markdown(sheet: Sheet) -> str:
    header = sheet.header or (sheet.title, "")

    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    lines = [line(map(_markdown_text, header)), line([":--", *["--:" if sheet.header else ":--"] * (len(header) - 1)])]
    for section in sheet.sections:
        if section.heading:
            lines.append(line([f"**{_markdown_text(section.heading)}**", *[""] * (len(header) - 1)]))
        lines += [line(map(_markdown_text, row)) for row in section.rows]
    return "\n".join([*lines, *(f"\n{_markdown_text(note)}" for note in sheet.notes)]) + "\n"


def _markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex(sheet: Sheet) -> str:
    """A table to \\input. It needs booktabs and graphicx, and longtable if it outgrows a page."""
    width = len(sheet.header) or 2
    columns = "l" + ("r" * (width - 1) if sheet.header else r"p{0.55\linewidth}")
    body = [r"\toprule", *([_latex_row(sheet.header, figures=False), r"\midrule"] if sheet.header else [])]
    n_head = len(body)
    for index, section in enumerate(sheet.sections):
        if section.heading:
            body += [r"\addlinespace"] * bool(index)
            body.append(rf"\multicolumn{{{width}}}{{l}}{{\emph{{{latex_text(section.heading)}}}}} \\")
        body += [r"\quad " * bool(section.heading) + _latex_row(row) for row in section.rows]
    body.append(r"\bottomrule")
    caption = rf"\caption{{{latex_text(sheet.title)}}}"
    notes = [
        rf"\par\smallskip\parbox{{0.9\linewidth}}{{\centering\footnotesize {latex_text(' '.join(sheet.notes))}}}"
    ] * bool(sheet.notes)
    if len(body) > _ROWS_ON_A_PAGE:
        opening = [r"{\centering\footnotesize", rf"\begin{{longtable}}{{{columns}}}", caption + r"\\"]
        heads = [*body[:n_head], r"\endfirsthead", *body[:n_head], r"\endhead"]
        lines = [*opening, *heads, *body[n_head:], r"\end{longtable}", *notes, r"\par}"]
    else:
        shrink = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
        opening = [
            r"\begin{table}[htbp]",
            r"\centering",
            caption,
            r"\smallskip",
            shrink,
            rf"\begin{{tabular}}{{{columns}}}",
        ]
        lines = [*opening, *body, r"\end{tabular}}", *notes, r"\end{table}"]
    return "\n".join(lines) + "\n"


def latex_document(sheets: Iterable[Sheet]) -> str:
    preamble = [
        r"\documentclass{article}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\usepackage[T1]{fontenc}",
        r"\usepackage{times}",
        r"\usepackage{booktabs,graphicx,longtable}",
        r"\begin{document}",
    ]
    return "\n".join(
        [*preamble, *(latex(sheet) + r"\clearpage" * (len(sheet.rows) > 15) for sheet in sheets), r"\end{document}", ""]
    )


def latex_text(text: str) -> str:
    """A character that pdfLaTeX has no glyph for is spelt as its code point, so that the table still compiles."""

    def escaped(match: re.Match[str]) -> str:
        character = match[0]
        if character in _LATEX:
            return _LATEX[character]
        is_latin = ord(character) < 0x17F and character not in "\u0126\u0127\u0138\u013f\u0140\u0149\u0166\u0167"
        return (
            character
            if is_latin or character in "\u20ac\u2013\u2014\u2018\u2019\u201c\u201d"
            else f"{{[U+{ord(character):04X}]}}"
        )

    return re.sub(r"(?<=[-,])[-,]|[^A-Za-z0-9 .,:;()=+/'!?-]", escaped, unicodedata.normalize("NFC", printable(text)))


def _latex_row(row: Row, figures: bool = True) -> str:
    return " & ".join([latex_text(row[0]), *map(_latex_figure if figures else latex_text, row[1:])]) + r" \\"


def _latex_figure(cell: str) -> str:
    if not (match := _FIGURE.fullmatch(cell)):
        return latex_text(cell)
    power = rf"\times10^{{{int(match[3])}}}" if match[3] else ""
    return f"${match[1]}{match[2]}{power}{match[4]}$"
