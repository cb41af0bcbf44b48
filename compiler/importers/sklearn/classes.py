"""Tells scikit-learn's own classes from a user's classes of the same name."""

from onbeat.compiler.importers.from_object import class_in


def sklearn_class(value: object) -> str:
    """The name of the value's class, with its module in front unless it is scikit-learn's own."""
    return class_in("sklearn", value)
