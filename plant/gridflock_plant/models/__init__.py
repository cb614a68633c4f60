"""Plant models by the name that `grid.model` gives them. Register a new one here."""

from collections.abc import Callable

from gridflock_plant.models.base import Physics, PlantModel
from gridflock_plant.models.linear import LinearModel


def _andes(physics: Physics, period_s: float) -> PlantModel:
    from gridflock_plant.models.andes_model import AndesModel

    return AndesModel(physics, period_s)


MODELS: dict[str, Callable[[Physics, float], PlantModel]] = {"linear": LinearModel, "andes": _andes}
