"""The ``.nscov`` accessors: they check, unwrap, call and relabel, and hold no state."""
