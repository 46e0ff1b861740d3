from pp_expansion.network.read.checks import mend_lines  # noqa: F401
