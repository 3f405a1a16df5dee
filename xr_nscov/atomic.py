"""Writing a file so that its name never shows a half-written one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a hidden sibling of `path` to write to, which replaces `path` if the block succeeds.

    The sibling keeps the suffix, from which writers tell the format. It does not exist yet, so the
    writer creates it with ordinary permissions. It is removed on any failure or interruption.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {str(path)!r}: it is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path.name!r}: the folder {str(path.parent)!r} does not exist. Create it first."
        )
    # The stem is cut so that a name near the file system's limit still has room for the token.
    temporary = path.with_name(f".{path.stem[:40]}.{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
