"""The ``nscov`` command."""
