"""Describes live kernel machines in the fields of a plain file, for `onbeat.save_plain`."""

from typing import Any

from onbeat.compiler.errors import InputError
from onbeat.compiler.ops import Array

from .from_object import reading_object
from .libraries import packages_of
from .machines.gpflow import describe_gpflow
from .machines.plain_file import FORMAT_VERSION, flattened
from .sklearn.classes import sklearn_class
from .sklearn.machines import MACHINES, describe_machine


def plain_arrays(source: object, std: bool) -> dict[str, Array]:
    """The arrays of the .npz file for a kernel machine, or for a list of them."""
    return dict(flattened(describe(source, std) | {"format": FORMAT_VERSION}))


def describe(source: object, std: bool) -> dict[str, Any]:
    """The fields of the model. Without `std`, the large matrix of a sparse model is left out."""
    if isinstance(source, list | tuple) and source:
        return {"onbeat_model": "ensemble", "members": [describe(member, std) for member in source]}
    with reading_object(source):
        if "gpflow" in packages_of(source):
            fields = describe_gpflow(source)
            if "whitened_covariance" in fields and not std:
                del fields["whitened_covariance"]
                del fields["noise"]
            return fields
        if sklearn_class(source) in MACHINES:
            return describe_machine(source)
    raise InputError(
        f"a {type(source).__name__} cannot be saved as a plain file.",
        "Give a GPflow model, a GaussianProcessRegressor, an SVR or a list of them. Put scalers in a recipe.",
    )
