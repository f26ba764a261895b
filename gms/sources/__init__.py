"""Sources of draws other than one model: any statistic, several sources at once, and effects."""

from gms.sources.effects import Effects
from gms.sources.joint import Joint
from gms.sources.statistic import Statistic

__all__ = ["Effects", "Joint", "Statistic"]
