"""The names under which the retired engines are stored."""

from skcfa._storage.retired.adaptive import AdaptiveRecovery
from skcfa._storage.retired.background import Background
from skcfa._storage.retired.coding import UnscheduledCoding
from skcfa._storage.retired.contest import Screen
from skcfa._storage.retired.events import MergingEventModel
from skcfa._storage.retired.gaussians import Enriched, Mixed, Sharpened
from skcfa._storage.retired.layers import LayeredFactors
from skcfa._storage.retired.mixture import Mixture
from skcfa._storage.retired.network import NetworkRecovery
from skcfa._storage.retired.noise import GaussianNoise, ProportionalNoise
from skcfa._storage.retired.pooling import PooledResponses
from skcfa._storage.retired.rescaled import Typical
from skcfa._storage.retired.screen import Expectation
from skcfa._storage.retired.unrolled import UnrolledRecovery

RETIRED: dict[str, type] = {
    "adaptive recovery": AdaptiveRecovery,
    "unrolled recovery": UnrolledRecovery,
    "network recovery": NetworkRecovery,
    "checks": Screen,
    "expectation": Expectation,
    "typical": Typical,
    "stationary gaussian": Sharpened,
    "empirical gaussian": Enriched,
    "decoded gaussian": Mixed,
    "pooled responses": PooledResponses,
    "unscheduled coding": UnscheduledCoding,
    "layered factors": LayeredFactors,
    "merging event model": MergingEventModel,
    "mixture": Mixture,
    "background": Background,
    "gaussian noise": GaussianNoise,
    "proportional noise": ProportionalNoise,
}
