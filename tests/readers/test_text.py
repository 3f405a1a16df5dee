import pytest

import xr_nscov as ns
from xr_nscov.readers import encodings, text


@pytest.mark.parametrize("block", [200, 10_000])
def test_broken_lines_are_named(long, write, check, monkeypatch, block):
    monkeypatch.setattr(text, "next_block", lambda stream, name, size=block: encodings.next_block(stream, name, size))
    lines = long.assign(remark="fine").to_csv(index=False).splitlines()
    check(ns.read_stations(write("\n".join(lines).replace("fine", '"two\nlines"'))))
    for broken, message in (lines[20] + ",9", "has 7 cells"), (lines[20].replace("fine", '"fine'), "opens a quote"):
        with pytest.raises(ValueError, match=f"Line 21 .* {message}"):
            ns.read_stations(write("\n".join([*lines[:20], broken, *lines[21:]])))
