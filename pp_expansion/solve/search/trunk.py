from pp_expansion.solve.search.districts import Trunk  # noqa: F401
