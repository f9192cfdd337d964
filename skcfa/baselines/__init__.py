"""Other ways of recovering images, to compare with. They take the estimators' sensing objects."""

from skcfa.baselines._gap import gap_dct
from skcfa.baselines._linear import linear_estimate
from skcfa.baselines._total_variation import total_variation, twist_tv

__all__ = ["gap_dct", "linear_estimate", "total_variation", "twist_tv"]
