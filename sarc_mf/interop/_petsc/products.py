"""Products of PETSc's objects with this rank's slice of a vector, in NumPy's memory."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ..._linalg.spaces.vectors import Vector
from .._loading import required


def petsc() -> ModuleType:
    return required("petsc4py.PETSc", "from_petsc")


class Products:
    """For the maps between the two spaces of a matrix."""

    def __init__(self, matrix: Any) -> None:
        self._columns, self._rows = matrix.createVecs()

    def forward(self, action: Callable[[Any, Any], None], vector: Any) -> Vector:
        return self._product(action, self._columns, self._rows, vector)

    def backward(self, action: Callable[[Any, Any], None], vector: Any) -> Vector:
        return self._product(action, self._rows, self._columns, vector)

    @staticmethod
    def _product(action: Callable[[Any, Any], None], source: Any, target: Any, vector: Any) -> Vector:
        image = np.zeros(target.getLocalSize())
        source.placeArray(np.require(np.ravel(vector), np.float64, ["C", "W"]))
        target.placeArray(image)
        try:
            action(source, target)
        finally:
            source.resetArray()
            target.resetArray()
        return image
