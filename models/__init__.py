"""Parameter values in, outputs out: model files, their compiler and solvers, and black boxes."""
