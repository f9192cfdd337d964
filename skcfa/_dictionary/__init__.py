"""The ℓ1 dictionary: sparse coding, dictionary learning, and layers of filters."""
