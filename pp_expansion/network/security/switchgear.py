"""Forwards to `security.circuits`."""

from pp_expansion.network.security.circuits import Switchgear  # noqa: F401
