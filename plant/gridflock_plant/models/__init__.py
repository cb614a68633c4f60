"""Plant models by the name that `grid.model` gives them. Register a new one here."""

from collections.abc import Callable

from gridflock_plant.models.base import Physics, PlantModel
from gridflock_plant.models.linear import LinearModel

MODELS: dict[str, Callable[[Physics, float], PlantModel]] = {"linear": LinearModel}
