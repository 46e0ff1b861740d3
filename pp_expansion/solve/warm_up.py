from pp_expansion.solve.entry import compile_kernels  # noqa: F401
