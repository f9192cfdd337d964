"""Reading X: ``read_batch`` checks it, and returns a ``Batch``."""
