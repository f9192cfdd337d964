"""Sparse coding as format 1 ran it: with one η, and always with a margin around the image."""

from dataclasses import dataclass

from skcfa._dictionary.admm import Settings
from skcfa._dictionary.clean_step import DirectStep
from skcfa._dictionary.coding import Coding
from skcfa._runtime.types import Array, Shape


@dataclass(frozen=True)
class UnscheduledCoding(Coding):
    def clean_settings(self, filters: Array, shape: Shape) -> Settings:
        return self.settings(filters)

    def _step(self, filters: Array, shape: Shape) -> DirectStep:
        return DirectStep(filters, shape, self.settings(filters), separable=False)
