"""Forwards to app.batch.workers."""

from pp_expansion.app.batch.workers import LocalPool  # noqa: F401
