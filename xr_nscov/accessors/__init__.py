"""The ``.nscov`` accessors: they check, unwrap, call and relabel, and hold no state."""

from xr_nscov.accessors import labelled, tables

__all__ = ["labelled", "tables"]
