"""The report as HTML. Every piece of text is escaped here, and only here."""

import re
from base64 import b64encode
from collections.abc import Sequence
from html import escape

from skadditive._report.prose.wording import Section
from skadditive._results import CALL, Row, table_cells

_TITLE = "Analysis of the experiment"
# Scoped to the report, so that a notebook around it is left alone. The selector of text cells
# is long enough to outrank Jupyter's own.
_STYLE = """
.skadditive { font: 15px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 0 auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
.skadditive h2 { font-size: 1.1rem; margin: 1.4rem 0 0.3rem; }
.skadditive p, .skadditive ul { margin: 0.3rem 0; }
.skadditive .scroll { overflow-x: auto; }
.skadditive table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
.skadditive th, .skadditive td { padding: 0.15rem 0.7rem; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #8884; }
.skadditive table tr .text { text-align: left; }
.skadditive figure { margin: 0.8rem 0 2.2rem; break-inside: avoid; }
.skadditive figcaption { font-size: 0.9em; opacity: 0.8; }
.skadditive .whole { white-space: nowrap; }
.skadditive img { max-width: 100%; }
"""


def document(body: str) -> str:
    """Wrap a fragment as a whole page, in ASCII so that any encoding can save it."""
    text = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_TITLE}</title>\n</head>\n<body>\n{body}\n</body>\n</html>\n"
    )
    return text.encode("ascii", "xmlcharrefreplace").decode()


def fragment(sections: Sequence[Section], images: Sequence[tuple[str, bytes]] | None) -> str:
    """Lay out the sections, with the first captioned PNG image after the answer."""
    parts = [f'<div class="skadditive">\n<style>{_STYLE}</style>\n<h1>{_TITLE}</h1>']
    figures = [_figure(caption, png) for caption, png in images or ()]
    for number, section in enumerate(sections):
        parts.append(f"<h2>{escape(section.title)}</h2>")
        if section.text:
            parts.append(f"<p>{_prose(section.text)}</p>")
        if section.rows:
            parts.append(_table(section.rows))
        if section.points:
            parts.append(f"<ul>{''.join(f'<li>{_prose(p)}</li>' for p in section.points)}</ul>")
        if number == 0:
            parts += figures[:1]
    if images is None:
        parts.append("<p>Install matplotlib to see the figures.</p>")
    elif figures[1:]:
        parts += ["<h2>More figures</h2>", *figures[1:]]
    return "\n".join([*parts, "</div>"])


def _figure(caption: str, png: bytes) -> str:
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{b64encode(png).decode()}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _prose(text: str) -> str:
    parts = []
    for number, part in enumerate(CALL.split(text)):
        if number % 2:  # the page has its own marks for code, so a backtick can stand as it is
            call = re.sub(r"\\(\\|x60)", lambda found: "`" if found[1] == "x60" else found[0], part)
            parts.append(f"<code>{escape(call)}</code>")
        else:  # a line that ends in "p =" parts a p-value from its number
            whole = r'<span class="whole">\g<0></span>'
            parts.append(re.sub(r"\bp (=|&lt;) [0-9][0-9.e-]*", whole, escape(part)))
    return "".join(parts)


def _table(rows: Sequence[Row]) -> str:
    lines, is_text = table_cells(rows)
    classes = [' class="text"' if flag else "" for flag in is_text]
    markup = []
    for number, line in enumerate(lines):
        tag = "td" if number else "th"
        cells = (f"<{tag}{c}>{escape(text)}</{tag}>" for c, text in zip(classes, line, strict=True))
        markup.append(f"<tr>{''.join(cells)}</tr>")
    return f'<div class="scroll"><table>{"".join(markup)}</table></div>'
