"""Values as whole numbers of a step, which is a power of 2 so that shifts align any two."""

from dataclasses import dataclass, field, replace
from math import log2

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.integer import LARGEST, Dequantize, IntegerBinary, Quantize, Rescale

HEADROOM = 3  # a value saturates at 3 to 6 times the largest on the data
_FACTOR_BITS = 14  # after the point, in the factors that bring several steps to one


def step_for(magnitude: Array | float) -> Array:
    """Returns the finest step that holds such a value short of saturation."""
    return 2.0 ** np.ceil(np.log2(np.clip(magnitude, 2.0**-80, 2.0**100) / (LARGEST - 1)))


def bits_between(coarse: float, fine: float) -> int:
    return round(log2(coarse / fine))


@dataclass(frozen=True)
class Scaled:
    """Integers that stand for `node * steps + centre`. Both broadcast; only a model's ends have a centre."""

    node: Node
    steps: Array
    centre: Array = field(default_factory=lambda: np.zeros(()))

    @classmethod
    def of_constant(cls, value: Array, step: float | None = None) -> "Scaled":
        """Rounds a constant to this step, or else to the finest that holds it."""
        steps = step_for(np.abs(value).max() or 1) if step is None else np.array(step)
        return cls(t.as_node(np.clip(np.rint(value / steps), -LARGEST, LARGEST)), steps)

    @classmethod
    def of_floats(cls, x: Node, steps: Array, centre: Array | float = 0) -> "Scaled":
        """Quantises floats as the step runs."""
        scale, centre = np.broadcast_arrays((1 / steps).astype(np.float32), np.float32(centre))
        op = Quantize(tuple(scale.ravel().tolist()), tuple(centre.ravel().tolist()))
        return cls(Node(op, x), 1 / scale.astype(np.float64), centre.astype(np.float64))

    @property
    def step(self) -> float:
        """The one step of all values."""
        assert np.ptp(self.steps) == 0
        return float(self.steps.flat[0])

    def as_floats(self) -> Node:
        by_channel = self.by_channel()
        steps, centre = np.broadcast_arrays(by_channel.steps, by_channel.centre.astype(np.float32))
        return Node(
            Dequantize(tuple(steps.ravel().tolist()), tuple(centre.ravel().tolist())), by_channel.node
        )

    def by_channel(self) -> "Scaled":
        """Returns these values with steps that differ only along the last axis."""
        channels = self.steps.shape[-1] if self.steps.ndim else 1
        rows = self.steps.reshape(-1, channels)
        if np.ptp(rows) == 0 or (rows != rows[0]).any():
            return self.uniform()
        return replace(self, steps=rows[0])

    def uniform(self) -> "Scaled":
        """Returns these values with one step, which is the coarsest that they have."""
        coarsest = self.steps.max()
        if np.ptp(self.steps) == 0:
            return replace(self, steps=np.array(coarsest))
        factors = np.broadcast_to(np.floor(self.steps / coarsest * 2**_FACTOR_BITS), self.node.shape)
        for axis in range(factors.ndim):
            if not np.ptp(factors, axis).any():
                factors = factors.take([0], axis)  # a constant that seemed to vary in time would not stream
        product = Node(IntegerBinary("multiply", shift=_FACTOR_BITS), self.node, t.as_node(factors))
        return Scaled(product, np.array(coarsest))

    def at(self, step: float) -> "Scaled":
        """Returns these values, which must have one step, with another."""
        if step == self.step:
            return self
        if self.node.constant is not None:
            return Scaled.of_constant(self.node.constant * self.step, step)
        bits = bits_between(step, self.step)
        op = Rescale(shift=min(30, bits)) if bits >= 0 else Rescale(multiplier=2 ** min(15, -bits))
        return Scaled(Node(op, self.node), np.array(step))
