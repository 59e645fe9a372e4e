"""Global sensitivity and uncertainty analysis for epidemic and systems models."""
