"""What happens in operations. No method designs for it; the Monte Carlo flies it, and says what each part costs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ocp._support import InputError
from ocp._support.arguments import assign, instance, positive, probability
from ocp.problem._model import Model


class Operation:
    """Anything that `Problem(operations=...)` takes."""

    _label: ClassVar[str]
    _is_mishap: ClassVar[bool]  # it befalls the flight at random, and is not the team's own rule

    @property
    def _name(self) -> str:
        return self._label

    def _check(self, model: Model, sensors: list[str]) -> None:
        """Raises `InputError` if the problem has nothing for it to act on."""


@dataclass(frozen=True)
class LeastBurn(Operation):
    """A correction below this `size`, in the control's units, is waived, unless it rides on a planned burn."""

    size: float
    _label = "waived corrections"
    _is_mishap = False

    def __post_init__(self) -> None:
        assign(self, size=positive(self.size, "LeastBurn size"))


@dataclass(frozen=True)
class MissedCorrection(Operation):
    """Each correction is left out with this `probability`. A planned burn is still made, and navigation knows."""

    probability: float
    _label = "missed corrections"
    _is_mishap = True

    def __post_init__(self) -> None:
        assign(self, probability=probability(self.probability, "MissedCorrection probability"))


@dataclass(frozen=True)
class Outages(Operation):
    """The thrust stops for a `duration`, at random times. Navigation knows.

    A segment loses the share of its thrust for which it is out, so use segments no longer than an outage.

    Args:
        rate: The mean number of outages in a unit of time with the engine available.
    """

    rate: float
    duration: float
    _label = "outages"
    _is_mishap = True

    def __post_init__(self) -> None:
        assign(self, rate=positive(self.rate, "Outages rate"), duration=positive(self.duration, "Outages duration"))

    def _check(self, model: Model, sensors: list[str]) -> None:
        if all(actuator.impulsive for actuator in model.actuators):
            raise InputError("Outages: expected a continuous thrust; for impulses there is MissedCorrection")
        if model.ramps:
            raise InputError('Outages: expected Horizon control "constant", got "linear"')


@dataclass(frozen=True)
class Outliers(Operation):
    """With this `probability` a measurement has `size` times its stated noise. The filter does not know.

    Args:
        of: The name of the observations that have them; by default all do.
    """

    probability: float
    size: float
    of: str | None = None
    _label = "outliers"
    _is_mishap = True

    def __post_init__(self) -> None:
        assign(self, probability=probability(self.probability, "Outliers probability"))
        assign(self, size=positive(self.size, "Outliers size"))
        instance(self.of, "Outliers of", str, type(None))

    @property
    def _name(self) -> str:
        return self._label if self.of is None else f"{self._label} of {self.of}"

    def _check(self, model: Model, sensors: list[str]) -> None:
        if not sensors:
            raise InputError("Outliers: expected a problem with an Observation, got none")
        if self.of not in (None, *sensors):
            raise InputError(f"Outliers of: expected one of {', '.join(dict.fromkeys(sensors))}, got {self.of!r}")


@dataclass(frozen=True)
class Retargeting(Operation):
    """Each flight computes its corrections through the nonlinear dynamics, as a team would, and not by gains alone."""

    _label = "retargeting"
    _is_mishap = False
