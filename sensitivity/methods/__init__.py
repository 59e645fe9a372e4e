"""One module a method: its design and its estimator."""
