"""One self-contained page, for a reviewer who must decide whether to trust a model's maps."""

from xr_nscov.report.writing import write_report

__all__ = ["write_report"]
