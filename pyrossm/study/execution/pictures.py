"""Figures as PNG files, in fonts that can spell the user's names."""

import io
import logging
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def png(draw: Callable[[Any], Any], note: Callable[[str], None] | None = None) -> bytes:
    """What `draw` puts on a figure that pyplot knows nothing of.

    `note` is told of letters that no installed font has. By default they are logged.
    """
    content, lacking = _drawn(draw, [])
    if fonts := lacking and _fonts_with(lacking):
        content, lacking = _drawn(draw, fonts)
    if lacking:
        (note or logging.getLogger("pyrossm").info)(
            f"No installed font has the letters {''.join(map(chr, lacking[:20]))}, so the PNG "
            "picture shows boxes for them. Install a font that does, such as one of the Noto fonts."
        )
    return content


def _drawn(draw: Callable[[Any], Any], fonts: list[str]) -> tuple[bytes, list[int]]:
    """The picture, and the code points that it cannot show. matplotlib's warnings stop here."""
    import matplotlib
    from matplotlib.figure import Figure

    families: Any = {"font.family": [*matplotlib.rcParams["font.family"], *fonts]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        with matplotlib.rc_context(families):
            figure, file = Figure(), io.BytesIO()
            draw(figure)
            figure.savefig(file, format="png", dpi=110)
        found = (re.match(r"Glyph (\d+)", str(warning.message)) for warning in caught)
    return file.getvalue(), list(dict.fromkeys(int(match[1]) for match in found if match))


def _fonts_with(codes: list[int]) -> list[str]:
    """Installed families that between them have as many of these code points as any do."""
    from matplotlib import font_manager

    wanted, found = set(codes), list[str]()
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # The last resort has a box for every letter.
        if wanted and font.weight == 400 and not font.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                if own := wanted & font_manager.get_font(font.fname).get_charmap().keys():
                    wanted, found = wanted - own, [*found, font.name]
    return found
