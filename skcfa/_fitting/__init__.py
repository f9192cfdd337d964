"""What ``fit`` learns, and one file for each kind of ``fit``.

The functions here read their settings from the estimator, and fill in a model that it does not hold
yet. So a ``fit`` that fails leaves the estimator as it was.
"""
