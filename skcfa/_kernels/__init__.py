"""Compiled loops, and the convolution operators that are built on them."""
