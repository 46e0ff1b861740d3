"""A result as one file to hand on: an HTML page, an Excel workbook or GeoJSON."""

from pp_expansion.present.report.writing import write_report

__all__ = ["write_report"]
