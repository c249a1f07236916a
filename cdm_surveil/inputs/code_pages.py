"""The likeliest code page of text that is not Unicode. No file says which it uses.

charset-normalizer judges by letter frequencies, and a list of ids with a few short names has too few. So each of the
usual code pages is first asked whether the bytes spell its own language's everyday characters.
"""

import re
import warnings
from collections.abc import Callable

import charset_normalizer

from ..errors import InputWarning

_MOST_BYTES, _NEARLY_ALL = 100_000, 0.9
# The places of the commonest vowels and final consonants in Unicode's arithmetic of Hangul syllables.
_USUAL_VOWELS, _USUAL_FINALS = {0, 1, 4, 5, 6, 7, 8, 9, 11, 12, 13, 14, 16, 17, 18, 19, 20}, {0, 1, 4, 8, 16, 17, 21}


def _nearly_all(answers: list[bool]) -> bool:
    return sum(answers) >= _NEARLY_ALL * len(answers)


def _lead_by(text: str, encoding: str, *rows: range) -> bool:
    """Whether the characters are two bytes each, in these rows of a national standard's table."""
    coded = (character.encode(encoding, errors="replace") for character in text if not character.isascii())
    return _nearly_all([len(code) == 2 and any(code[0] in row for row in rows) for code in coded])


def _western(text: str) -> bool:
    runs = re.findall(r"[^\x00-\x7f]+", text)
    usual = r"[\xa0-\xff\u2013-\u201e\u2022\u2026€™œŒšŠžŽ]{1,2}"
    return _nearly_all([bool(re.fullmatch(usual, run)) for run in runs for _ in run])


def _cyrillic(text: str) -> bool:
    words = [word for word in re.findall(r"[^\x00-@\[-`{-\x7f\xa0«»№\u2013-\u201e]+", text) if not word.isascii()]
    cased = (word.islower() or word.istitle() or word.isupper() for word in words)
    return _nearly_all(
        [ok and bool(re.fullmatch(r"[\u0401-\u045f\u0490\u0491]+", w)) for w, ok in zip(words, cased, strict=True)]
    )


def _korean(text: str) -> bool:
    # Chinese can have the same bytes. It then shows no spaces between words, and syllables that Korean seldom uses.
    syllables = [ord(character) - 0xAC00 for character in re.findall("[\uac00-\ud7a3]", text)]
    usual = [number // 28 % 21 in _USUAL_VOWELS and number % 28 in _USUAL_FINALS for number in syllables]
    spaced = re.search("[\uac00-\ud7a3] [\uac00-\ud7a3]", text)
    return _lead_by(text, "cp949", range(0xA1, 0xA4), range(0xB0, 0xC9)) and bool(spaced or _nearly_all(usual))


def _japanese(text: str, encoding: str, everyday: tuple[range, ...], rarer: tuple[range, ...]) -> bool:
    """Kana show the language, and so vouch for rarer kanji."""
    return _lead_by(text, encoding, *everyday, *(rarer if re.search("[\u3041-\u30ff]", text) else ()))


_SHIFT_JIS = (range(0x81, 0x99),), (range(0x99, 0xA0), range(0xE0, 0xEB))
_EUC_JP = (range(0xA1, 0xA6), range(0xB0, 0xD0)), (range(0xD0, 0xF5),)
_CODE_PAGES: dict[str, tuple[str, Callable[[str], bool]]] = {
    "cp1252": ("Windows-1252 (Western)", _western),
    "cp1251": ("Windows-1251 (Cyrillic)", _cyrillic),
    "cp932": ("Shift JIS (Japanese)", lambda text: _japanese(text, "cp932", *_SHIFT_JIS)),
    "cp949": ("EUC-KR (Korean)", _korean),
    "gb18030": ("GBK (Chinese)", lambda text: _lead_by(text, "gb2312", range(0xA1, 0xA4), range(0xB0, 0xD8))),
    "euc_jp": ("EUC-JP (Japanese)", lambda text: _japanese(text, "euc_jp", *_EUC_JP)),
    "cp950": ("Big5 (Chinese)", lambda text: _lead_by(text, "cp950", range(0xA1, 0xC7))),
    "koi8_r": ("KOI8-R (Cyrillic)", _cyrillic),
    "cp866": ("DOS 866 (Cyrillic)", _cyrillic),
}


def _spells(sample: bytes, encoding: str) -> bool:
    try:
        return _CODE_PAGES[encoding][1](sample.decode(encoding))
    except UnicodeDecodeError:
        return False


def _mostly_utf8(sample: bytes) -> bool:
    """Whether UTF-8 letters at least match the stray bytes. Western text is hardly ever valid UTF-8 by chance."""
    foreign = [character for character in sample.decode(errors="replace") if not character.isascii()]
    return 2 * foreign.count("\ufffd") <= len(foreign)


def guess_code_page(data: bytes, name: str) -> str:
    """The encoding in which to read the file called `name`, with a warning that names it."""
    lines, size = [], 0
    for line in (line for line in data.splitlines() if not line.isascii()):
        lines.append(line)
        if (size := size + len(line)) > _MOST_BYTES:
            break
    sample = b"\n".join(lines)
    encoding = next((encoding for encoding in _CODE_PAGES if _spells(sample, encoding)), None)
    if encoding in (None, "cp1252") and _mostly_utf8(sample):
        warnings.warn(
            f"{name} is UTF-8 with stray bytes of another encoding, which were read as '\ufffd'. Numbers are "
            "unaffected; retype those letters and save it as UTF-8.",
            InputWarning,
            stacklevel=3,
        )
        return "utf-8"
    if encoding is None:
        best = charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
        encoding = best.encoding if best and best.encoding in _CODE_PAGES else "cp1252"
    warnings.warn(
        f"{name} is not UTF-8, so it was read as {_CODE_PAGES[encoding][0]}, which is a guess. Numbers are "
        "unaffected; if names look wrong, save it as UTF-8.",
        InputWarning,
        stacklevel=3,
    )
    return encoding
