"""How the few loops that NumPy is too slow for are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., None])


def compiled(loop: _Loop) -> _Loop:
    """Compile a loop on first use, keep it on disk, and let it run without the interpreter's lock."""
    # Reordering sums lets the compiler vectorise them; NaN and infinity keep their meaning.
    fastmath = {"contract", "reassoc", "nsz"}
    return cast(_Loop, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)(loop))
