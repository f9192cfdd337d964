"""Gradient descent: one loop, and the two update rules that it is used with."""
