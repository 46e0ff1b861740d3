"""Forwards to present.report.map_section."""

from pp_expansion.present.report.map_section import map_data  # noqa: F401
