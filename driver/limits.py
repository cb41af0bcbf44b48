"""Finds which of a recipe's limits hold for a target, however that target is spelt."""

from contextlib import suppress
from pathlib import Path

from msgspec import structs

from onbeat.compiler.errors import InputError
from onbeat.compiler.recipe import Demands, Recipe
from onbeat.profiles import HOST, Profile
from onbeat.targets import find_profile


def limits_on(recipe: Recipe, folder: Path, profile: Profile, spelt: str | None = None) -> Demands:
    """The limits under [check], with those that [check.targets] gives this profile in their place.

    `folder` is the recipe's, and `spelt` is the target as the user wrote it, if that is known.
    """
    limits = recipe.check.for_all_targets
    for target in _listed_as(recipe, folder, profile, spelt):
        limits = overridden(limits, recipe.check.targets.get(target, Demands()))
    return limits


def overridden(limits: Demands, newer: Demands) -> Demands:
    """Each limit that `newer` sets takes the place of the older one."""
    given = {key: value for key, value in structs.asdict(newer).items() if value is not None}
    return structs.replace(limits, **given)


def _listed_as(recipe: Recipe, folder: Path, profile: Profile, spelt: str | None) -> list[str]:
    """The recipe's targets that stand for this profile.

    `host` stands for the profile of this machine, and a profile's file can be reached by many paths. A
    profile that the recipe does not list, such as an edited copy, takes the limits of its namesake.
    """
    listed = recipe.targets or (HOST,)
    if spelt in listed:
        return [spelt]
    equal = []
    namesakes = []
    for target in listed:
        with suppress(InputError):  # a profile's file may be gone
            if find_profile(target, folder) == profile:
                equal.append(target)
        if Path(target).name.removesuffix(".toml") == profile.name:
            namesakes.append(target)
    return equal or namesakes
