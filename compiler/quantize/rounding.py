"""Rounds a layer's weights so that their errors cancel on the data."""

from dataclasses import dataclass

import numpy as np

from onbeat.compiler.ops import Array, Linear

BLOCK = 256  # inputs whose errors may cancel each other
DAMPING = 0.01
SHORT = 64  # the most inputs of a layer for which several steps are tried
TRIED_STEPS = 48
# Between two additions into 64 bits, a kernel sums this many products of 16-bit weights in 32 bits.
CHUNK = 64
CHUNK_WEIGHT = 64_000  # the most that the sizes of those weights may add up to

_LARGEST_8_BIT_WEIGHT = 127
_LARGEST_16_BIT_WEIGHT = 16383
_AIMED_16_BIT_WEIGHT = 16000  # leaves room to make up for other weights' errors


@dataclass(frozen=True)
class SampledLayer:
    """A layer, and what it reads on the data as [sample, tap, channel]."""

    op: Linear
    samples: Array

    def reading(self, step: Array, centre: Array) -> "SampledLayer":
        """Returns the same layer on `(x - centre) / step`."""
        return SampledLayer(self.op.behind(step, centre), (self.samples - centre) / step)

    def best_steps(self, bits: int) -> Array:
        """Returns the step for each output's weights."""
        sizes = np.abs(self.op.weights.reshape(-1, self.op.width))
        if bits == 8:
            finest = np.maximum(sizes.max(axis=0) / _LARGEST_8_BIT_WEIGHT, 1e-100)
            if len(sizes) <= SHORT and self.op.groups == 1 and len(self.samples):
                return self._luckiest(finest)
            return finest
        totals = np.cumsum(np.pad(sizes, ((CHUNK, 0), (0, 0))), axis=0)
        heaviest_chunks = (totals[CHUNK:] - totals[:-CHUNK]).max(axis=0)
        return np.maximum(sizes.max(axis=0) / _AIMED_16_BIT_WEIGHT, heaviest_chunks / CHUNK_WEIGHT)

    def _luckiest(self, finest: Array) -> Array:
        """Few weights cannot cancel each other's errors, but may all lie near a slightly coarser grid."""
        x = self.samples.reshape(len(self.samples), -1)
        weights = self.op.weights.reshape(-1, 1, self.op.width)
        steps = finest * np.linspace(1, 1.4, TRIED_STEPS)[:, None]
        exact = (weights / steps).reshape(len(weights), -1)
        errors = (exact - _round_in_turn(exact, x, _LARGEST_8_BIT_WEIGHT)) * steps.ravel()
        variances = np.sum(errors * (_damped_covariance(x) @ errors), axis=0).reshape(steps.shape)
        return steps[variances.argmin(axis=0), np.arange(len(finest))]

    def rounded(self, steps: Array, bits: int) -> tuple[Array, Array]:
        """Returns the weights in whole steps, and the bias that takes up their mean error."""
        op = self.op
        largest = _LARGEST_8_BIT_WEIGHT if bits == 8 else _LARGEST_16_BIT_WEIGHT
        exact = op.weights.reshape(-1, op.width) / steps
        whole = np.zeros_like(exact)
        bias = op.bias.copy()
        groups = zip(
            np.split(self.samples, op.groups, 2), np.split(np.arange(op.width), op.groups), strict=True
        )
        for samples, outputs in groups:
            x = samples.reshape(len(samples), len(exact)) if len(samples) else np.zeros((1, len(exact)))
            for first in range(0, len(exact), BLOCK):
                part = slice(first, first + BLOCK)
                whole[part, outputs] = _round_in_turn(exact[part, outputs], x[:, part], largest)
            bias[outputs] += x.mean(axis=0) @ (exact - whole)[:, outputs] * steps[outputs]
        return whole.reshape(op.weights.shape), bias


def _damped_covariance(x: Array) -> Array:
    """Few samples show correlations that other data will not have."""
    centred = x - x.mean(axis=0)
    covariance = centred.T @ centred / len(x)
    variances = np.diag(covariance)
    return covariance + np.diag(DAMPING * (variances.mean() or 1) + variances * len(variances) / len(x) / 4)


def _round_in_turn(weights: Array, x: Array, largest: int) -> Array:
    """GPTQ (Frantar et al., 2022): the weights that are still free make up for each rounded one."""
    covariance = _damped_covariance(x)
    order = np.argsort(-np.diag(covariance), kind="stable")
    damped = covariance[np.ix_(order, order)]
    influence = np.linalg.cholesky(np.linalg.inv(damped))
    free = weights[order]
    errors = np.zeros_like(free)
    for i in range(len(free)):
        wanted = free[i] - influence[i, :i] @ errors[:i]
        free[i] = np.clip(np.rint(wanted), -largest, largest)
        errors[i] = (wanted - free[i]) / influence[i, i]
    return free[np.argsort(order)]
