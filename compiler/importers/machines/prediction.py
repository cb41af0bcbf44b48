"""A model's mean with its variance, as ensembles and scalers pass them on."""

from dataclasses import dataclass

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.libraries import LibraryName, Settings
from onbeat.compiler.importers.model import Model
from onbeat.compiler.ops import Array


@dataclass(frozen=True)
class Prediction:
    """One value for each output. The variance is there only if the user asked for it."""

    mean: Node
    variance: Node | None = None

    def scaled(self, scale: Array, offset: Array) -> "Prediction":
        """The prediction of `y * scale + offset`."""
        mean = t.add(t.multiply(self.mean, scale), offset)
        if self.variance is None:
            return Prediction(mean)
        return Prediction(mean, t.multiply(self.variance, scale**2))


def averaged(members: list[Prediction], shares: Array | None = None) -> Prediction:
    """The members' mean. The variance is that of the mixture: the members' own, plus that of their means."""
    if len({member.mean.shape for member in members}) != 1:
        raise ValueError("its members are missing, or differ in their outputs")
    weights = np.ones(len(members)) if shares is None else np.asarray(shares, np.float64)

    def mean_of(values: Node) -> Node:
        along_members = (weights / weights.sum()).reshape((-1,) + (1,) * (values.ndim - 1))
        return t.reduce("add", t.multiply(values, along_members), [0], keep=False)

    means = t.stack([member.mean for member in members], 0)
    variances = [member.variance for member in members if member.variance is not None]
    if len(variances) < len(members):
        return Prediction(mean_of(means))
    apart = t.subtract(means, mean_of(means))
    return Prediction(mean_of(means), mean_of(t.add(t.stack(variances, 0), t.multiply(apart, apart))))


def no_variance(what: str) -> InputError:
    """The error for --std on a model that has none."""
    return InputError(f"{what} has no predictive standard deviation.", "Leave out --std.")


def prediction_model(library: LibraryName, features: Node, prediction: Prediction, name: str) -> Model:
    """A model with the output `prediction` and, if there is a variance, the output `std`."""
    results = {"prediction": prediction.mean}
    settings = Settings()
    if prediction.variance is not None:
        results["std"] = t.unary("sqrt", prediction.variance)
        settings["std"] = True
    outputs = tuple(name_new_nodes(t.expand_dims(y, [0]), name) for y in results.values())
    return Model(library, name, Graph((features,), outputs), tuple(results), settings=settings)
