"""Solvers that advance many runs at once, written as programs that emit LLVM code."""
