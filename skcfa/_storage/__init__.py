"""Stored estimators: the schema of today's format, and the migrations from earlier ones."""
