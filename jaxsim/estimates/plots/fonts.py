"""Finds fonts for the letters of a user's names that the usual font lacks."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_fonts(figure: "Figure") -> str:
    """Gives its texts installed fonts to fall back on. Returns the letters that none has."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    texts = figure.findobj(Text)
    letters = [letter for text in texts for letter in text.get_text() if not letter.isascii()]
    usual = font_manager.findfont(font_manager.FontProperties())
    missing, families = _lacking(usual, "".join(dict.fromkeys(letters))), []
    for family, path in _installed_fonts() if missing else ():
        if (rest := _lacking(path, missing)) != missing:
            families.append(family)
            if not (missing := rest):
                break
    for text in texts if families else ():
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    return missing


def _lacking(path: str, letters: str) -> str:
    from matplotlib.ft2font import FT2Font

    with suppress(OSError, RuntimeError):  # a listed font may be gone, or damaged
        font = FT2Font(path)
        return "".join(letter for letter in letters if not font.get_char_index(ord(letter)))
    return letters


def _installed_fonts() -> Iterator[tuple[str, str]]:
    """The family and the file of each upright font, those of normal weight first."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    # Matplotlib lists the fonts once, and so misses any that were installed later.
    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    for font in sorted(fontManager.ttflist, key=lambda font: (font.weight != 400, font.name)):
        # The font of last resort has a box for every letter.
        if font.style == "normal" and "LastResort" not in font.name.replace(" ", ""):
            yield font.name, font.fname
