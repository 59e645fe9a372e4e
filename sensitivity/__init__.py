"""The study, its distributions and designs, and estimators as pure array functions."""
