"""Recurring shapes on a background, and the events at which they occur."""
