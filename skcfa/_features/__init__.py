"""Columns for a classifier: filter banks at several scales, and their pooling."""
