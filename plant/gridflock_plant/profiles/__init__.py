"""Power over time, from a CSV file or from a seeded model of clouds."""

from gridflock_plant.profiles.clouds import synthetic_clouds
from gridflock_plant.profiles.profile import Profile
from gridflock_plant.profiles.reader import read_profile

__all__ = ["Profile", "read_profile", "synthetic_clouds"]
