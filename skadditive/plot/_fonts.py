"""Fonts for labels that the default one has no glyphs for."""

from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.text import Text


def cover_glyphs(figure: Any) -> None:
    """Give each text that needs them some installed fonts to fall back on."""
    for text in figure.findobj(Text):
        letters = frozenset(ord(letter) for letter in text.get_text() if not letter.isascii())
        if letters:
            own = _glyphs(str(font_manager.findfont(text.get_fontproperties())))
            families = [*text.get_fontfamily(), *_covering(letters - own)]
            text.set_fontfamily(list(dict.fromkeys(families)))


@cache
def _covering(missing: frozenset[int]) -> list[str]:
    """List font families that have these characters between them, as far as any has."""
    # Last Resort has a placeholder for every character.
    installed = font_manager.fontManager.ttflist
    fonts = [f for f in installed if f.style == "normal" and "Last Resort" not in f.name]
    fonts.sort(key=lambda f: (f.weight not in (400, "normal"), "Sans" not in f.name, f.name))
    families = []
    for font in fonts:
        if missing and missing & _glyphs(font.fname):  # a font is opened only if need be
            families.append(font.name)
            missing -= _glyphs(font.fname)
    return families


@cache
def _glyphs(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that was removed, or that FreeType cannot scale
        return frozenset()
