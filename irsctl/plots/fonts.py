"""Fonts for names in scripts that matplotlib's own font lacks, such as Chinese, Japanese and Korean."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def supply_glyphs(text: Text, spell_out: bool) -> None:
    """Give `text` fallback fonts from this system for every character that its own font lacks.

    With `spell_out`, a character that no font has is written as its code, U+7528, and not drawn as a box.
    """
    wording = text.get_text()
    if wording.isascii():
        return
    own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    lacking = [each for each in dict.fromkeys(wording) if each != "\n" and not own.get_char_index(ord(each))]
    families = {character: _family_with(character) for character in lacking}
    text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families.values())])))
    if spell_out:
        codes = {ord(each): f"[U+{ord(each):04X}]" for each, family in families.items() if family is None}
        text.set_text(wording.translate(codes))


@cache
def _family_with(character: str) -> str | None:
    for path in _system_fonts():
        with suppress(OSError, RuntimeError, ValueError, NotImplementedError):  # unreadable, or bitmaps only
            font = FT2Font(path)
            if font.get_char_index(ord(character)) and not font.family_name.startswith(("Last", ".")):
                font_manager.fontManager.addfont(path)
                return font.family_name
    return None


@cache
def _system_fonts() -> list[str]:
    return sorted(font_manager.findSystemFonts())
