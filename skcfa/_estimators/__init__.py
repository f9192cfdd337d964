"""The public estimators and functions: their parameters, their docstrings and their methods."""
