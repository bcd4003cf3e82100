"""The probability of a collision from conjunction data messages, and the burn that avoids it."""

from ocp.conjunction._conjunction import Conjunction
from ocp.conjunction._event import Burn, CollisionRisk
from ocp.conjunction._report import SUMMARY_LABELS
from ocp.conjunction._tables import Avoidance

__all__ = ["Avoidance", "Burn", "CollisionRisk"]
