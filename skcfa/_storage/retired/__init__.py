"""Engines that only stored models use. Nothing outside ``_storage`` imports them, and they are
frozen: a stored model must recover as it did."""
