"""From a file's bytes to blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

import numpy as np

from xr_nscov.messages import warn
from xr_nscov.readers.archives import File, refusing_damage

BLOCK = 8_000_000
_CACHED = 100_000
_LONGEST_CELL_IN_LINES = 100
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that are not UTF-8 come through as surrogates, and are then read as Windows-1252.
_STRAY = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Other code pages, read as Windows-1252, give runs of accents, or symbols inside words.
_FOREIGN = re.compile(r"[À-ÿ]{4}|[\ufffdƒ†‡ˆ‰‹›˜Ÿ¤¦¨¬¯¸]|[£¥¹³¼½¾±§©®¶¿¡„”][a-zà-ÿ]{2}|[a-z]{2}[£¥¹³¼½¾±¶¿¡][a-z]?")
# Chinese, Japanese, Korean, central European, Cyrillic, Greek, Turkish, Hebrew, Arabic, Baltic and Thai.
_CODE_PAGES = ("gb18030", "big5", "cp932", "cp949", *(f"cp{page}" for page in (1250, 1251, *range(1253, 1258), 874)))
# Characters of two bytes give runs outside ASCII, where Western words have two at most.
_RUN = re.compile(r"[^\x00-\x7f\udca0]{3}|[\udc81-\udc9f][@-~][\udc81-\udc9f]")
_MOST_WORDS = 500


@contextmanager
def open_text(file: File, encoding: str | None) -> Iterator[TextIO]:
    """Open a file in the encoding that it marks, or else the one given, or else UTF-8."""
    known = _marked(file.start()) or encoding
    errors = "strict" if known else "surrogateescape"
    try:
        with refusing_damage(file.name), io.TextIOWrapper(file.open(), known or "utf-8", errors) as stream:
            yield stream
    except UnicodeError as error:
        raise ValueError(
            f"{file.name!r} is not valid {known} text. If it is whole, pass another encoding, as in encoding='cp1252'."
        ) from error


def next_block(stream: TextIO, name: str, size: int = BLOCK) -> str:
    """Read about so many characters, up to the end of a line that is not inside quotes."""
    block = stream.read(size) + stream.readline(BLOCK)
    if '"' in block and count(block.encode(errors="replace"), '"') % 2:
        for _ in range(_LONGEST_CELL_IN_LINES):
            block += (line := stream.readline(BLOCK))
            if line.count('"') % 2:
                break
    if "\0" in block:
        raise ValueError(
            f"{name!r} is damaged, or is not a table. Give a CSV, xlsx, Parquet, GeoPackage, Shapefile, GeoJSON "
            "or NetCDF file, or a zip of them."
        )
    return block


def count(data: bytes, character: str) -> int:
    """Count a character, several times faster than `bytes.count` does a common one."""
    pieces = np.split(np.frombuffer(data, np.uint8), range(_CACHED, len(data), _CACHED))
    return sum(int(np.count_nonzero(piece == ord(character))) for piece in pieces)


def western(block: str) -> str:
    """Read as Windows-1252 whatever was not UTF-8."""
    return block if block.isascii() else _STRAY.sub(lambda stray: _WESTERN[ord(stray[0])], block)


def warn_if_foreign(block: str, name: str) -> bool:
    """Warn if text that is not UTF-8 makes no sense as Windows-1252 either, and tell whether it was so."""
    if block.isascii() or not _STRAY.search(block):
        return False
    if not (odd := _RUN.search(block) or _FOREIGN.search(western(block))):
        return False
    words = re.compile(r"[^\s,;\"\d]+")
    example = next(word[0] for word in words.finditer(block, max(odd.start() - 20, 0)) if word.end() > odd.start())
    sample = dict.fromkeys(
        word for word in words.findall(block, max(odd.start() - 20, 0), odd.end() + _CACHED) if not word.isascii()
    )
    guesses = [
        f"encoding={page!r} gives {_as_bytes(example).decode(page, 'replace')[:30]!r}"
        for page in _likely_code_pages(" ".join(list(sample)[:_MOST_WORDS]))
    ]
    warn(
        f"{name!r} is not UTF-8, so it was read as Windows-1252, which gives {western(example)[:30]!r}. "
        f"If that is garbled, pass the right one: {'; '.join(guesses) or 'name it with encoding='}."
    )
    return True


def _likely_code_pages(text: str) -> list[str]:
    """Give the three likeliest. A few names are too little to be sure of one."""
    from charset_normalizer import from_bytes

    matches = from_bytes(_as_bytes(text), cp_isolation=list(_CODE_PAGES))
    ranked = sorted(matches, key=lambda match: (round(match.chaos, 1), _CODE_PAGES.index(match.encoding)))
    return [match.encoding for match in ranked[:3]]


def _as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _marked(start: bytes) -> str | None:
    if marked := next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
