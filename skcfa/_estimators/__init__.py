"""Parameters, validation and docstrings: one estimator or function a file."""
