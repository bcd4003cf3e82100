"""The subproblem's variables as Pyomo expressions in the problem's own units."""

from __future__ import annotations

import functools

import numpy as np

from ocp.formulation import Trajectory
from ocp.solvers.conic import ConicModel, smat
from ocp.transcriptions.steering._covariance import CovarianceBlock
from ocp.transcriptions.steering._mean import MeanBlock


class Expressions:
    """Arrays of affine Pyomo expressions, shaped like the `Design` attributes of the same names."""

    def __init__(self, model: ConicModel, reference: Trajectory, mean: MeanBlock, covariance: CovarianceBlock) -> None:
        self._model = model
        self._reference = reference
        self._mean = mean
        self._covariance = covariance

    @functools.cached_property
    def states(self) -> np.ndarray:
        return self._model.expressions(self._mean.dx + self._reference.states)

    @functools.cached_property
    def controls(self) -> np.ndarray:
        return self._model.expressions(self._mean.du + self._reference.controls)

    @functools.cached_property
    def covariances(self) -> np.ndarray:
        return self._covariances_of(self._reference.states, 0)

    @functools.cached_property
    def control_covariances(self) -> np.ndarray:
        return self._covariances_of(self._reference.controls, self._covariance.width - self._mean.du.shape[1])

    def _covariances_of(self, like: np.ndarray, first: int) -> np.ndarray:
        count, size = like.shape
        width = self._covariance.width
        slope = np.broadcast_to(np.eye(size, width, first), (count, size, width))
        packed = self._covariance.in_own_units(slope, np.arange(count))
        unpack = smat(np.eye(packed.shape[1])).reshape(-1, size * size).T
        return self._model.expressions(unpack @ packed).reshape(count, size, size)
