"""Models that are a Python function or an external program."""
