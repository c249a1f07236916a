"""Other people's text, made harmless. A control character in a name could wipe or reorder what a terminal shows."""

import re

# C0 but the line feed, DEL and C1; the separators of lines and paragraphs; embeddings, overrides and isolates.
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def escaped(text: str) -> str:
    r"""The text with each control character as Python writes it, such as \x1b. Its lines stay as they are."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def one_line(text: str) -> str:
    """As `escaped`, for text whose second line could pass for one of ours."""
    return escaped(text).replace("\n", r"\n")
