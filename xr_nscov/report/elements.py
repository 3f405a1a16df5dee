"""The HTML elements that a page is made of. All text is plain, and the template escapes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Panel:
    """A picture as a data URL, its size in pixels, and what it shows to those who cannot see it."""

    source: str
    width: int
    height: int
    alt: str


@dataclass(frozen=True)
class Figure:
    """Panels side by side, or one under another on a narrow screen."""

    caption: str
    panels: Sequence[Panel]


@dataclass(frozen=True)
class Table:
    """Columns of text by their headings. The first names the rows; those in ``words`` hold no numbers."""

    caption: str
    columns: Mapping[str, Sequence[str]]
    words: Sequence[str] = ()

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The cells, row by row."""
        return list(zip(*self.columns.values(), strict=True))


@dataclass(frozen=True)
class Facts:
    """Short statements by topic."""

    by_topic: Mapping[str, str]


@dataclass(frozen=True)
class Bullets:
    """A list."""

    texts: Sequence[str]


@dataclass(frozen=True)
class Heading:
    """A heading within a section."""

    text: str


@dataclass(frozen=True)
class Code:
    """Python to copy."""

    text: str


@dataclass(frozen=True)
class Omission:
    """Why something that belongs here could not be made."""

    text: str


# A string is a paragraph.
Element: TypeAlias = str | Figure | Table | Facts | Bullets | Heading | Code | Omission


@dataclass(frozen=True)
class Section:
    """A numbered part of the page."""

    anchor: str
    title: str
    elements: Sequence[Element]
