"""From a model's expression graph to cached machine code."""
