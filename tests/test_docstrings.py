"""help() explains every public call."""

import inspect
import re

import pytest

import xr_nscov as ns
from xr_nscov.accessors import GeoDataFrameAccessor, XarrayAccessor
from xr_nscov.docstrings import documented
from xr_nscov.plot.plots import Plots

NEVER_BUILT_BY_USERS = (ns.Model, ns.NscovWarning)


def public():
    for module in (ns, ns.datasets):
        yield from ((name, getattr(module, name)) for name in module.__all__)
    for owner in (ns.Model, ns.DispersionPlane, Plots, XarrayAccessor, GeoDataFrameAccessor):
        members = inspect.getmembers(owner)
        yield from ((f"{owner.__name__}.{name}", member) for name, member in members if name[0] != "_")


CALLS = {
    name: getattr(member, "fget", member)
    for name, member in public()
    if not inspect.ismodule(member) and member not in NEVER_BUILT_BY_USERS
}


def section(call, heading):
    """Return the names in a numpydoc section that have an explanation under them."""
    found = re.search(rf"^{heading}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(call), re.MULTILINE | re.DOTALL)
    return re.findall(r"^(\S.*)\n    \S", found[1], re.MULTILINE) if found else []


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_explains_each_argument_and_its_result(name):
    call = CALLS[name]
    if name == "XarrayAccessor.block_average":
        assert section(call, "Raises") == ["TypeError"]
        return
    explained = [each for entry in section(call, "Parameters") for each in entry.split(" : ")[0].split(", ")]
    assert explained == [each for each in inspect.signature(call).parameters if each != "self"]
    assert inspect.isclass(call) or section(call, "Returns")


def test_a_calls_own_entry_comes_before_the_first_groups_and_that_before_the_seconds():
    @documented("a\n    First.\nb\n    First.\n", "b\n    Second.\nc\n    Second,\n    at length.\nd\n    Unused.\n")
    def call(c, b, a):
        """Do it.

        Parameters
        ----------
        a
            Own.

        Returns
        -------
        None
        """

    assert call.__doc__ == (
        "Do it.\n\nParameters\n----------\nc\n    Second,\n    at length.\nb\n    First.\na\n    Own.\n\n"
        "Returns\n-------\nNone"
    )
