"""Seeded recipes with signal steps around a small model, and what SciPy and ONNX Runtime make of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal

from tests.support.arrays import noise, windows
from tests.support.onnx_models import OnnxGraph, onnx_runtime, onnx_session
from tests.support.signals import recipe, step

RATE_HZ = 100
HOLD_LIMIT = 3
WINDOW = 8


@dataclass(frozen=True)
class Stage:
    """A signal step's table, and the same step in SciPy on [sample, channel]."""

    table: dict
    run: Callable
    factor: int = 1


def butterworth(kind, order, cutoff_hz, rate_hz, start="zero"):
    sos = signal.butter(order, cutoff_hz, kind, fs=rate_hz, output="sos")

    def run(x):
        state = signal.sosfilt_zi(sos)[..., None] * x[0] * (start == "steady")
        return signal.sosfilt(sos, x, axis=0, zi=state)[0]

    return Stage(step("butterworth", kind=kind, order=order, cutoff_hz=cutoff_hz, start=start), run)


def with_taps(table, taps):
    def run(x):
        earlier = np.repeat(x[:1] * (table["start"] == "steady"), len(taps), axis=0)
        return signal.lfilter(taps, 1, np.concatenate([earlier, x]), axis=0)[len(taps) :]

    return Stage(table, run)


def _random_filter(random, rate_hz, kinds):
    start = str(random.choice(["zero", "steady"]))
    match random.choice(kinds):
        case "lowpass":
            return butterworth("lowpass", int(random.integers(1, 4)), rate_hz / 6, rate_hz, start)
        case "highpass":
            return butterworth("highpass", 2, rate_hz / 12, rate_hz, start)
        case "mean":
            return with_taps(step("moving_mean", window=5, start=start), np.full(5, 0.2))
        case "delay":
            return with_taps(step("delay", samples=4, start=start), [0, 0, 0, 0, 1])
        case "derivative":
            return with_taps(step("derivative", start="steady"), [rate_hz, -rate_hz])


def windowed_model():
    """Two convolutions, which read all of a window of [time, channel]. No activation bounds its output."""
    graph = OnnxGraph(x=(1, WINDOW, 2))
    hidden = graph.Relu(graph.Conv(graph.Transpose("x", perm=[0, 2, 1]), noise(12, 2, 3, seed=1) / 2))
    return graph.model(graph.Reshape(graph.Conv(hidden, noise(1, 12, WINDOW - 2, seed=2) / 6), [1, 1]))


def leaky_model(kept=0.6):
    """Its first output is the result. The second is its next state, which holds this share of the last."""
    graph = OnnxGraph(x=(1, 2), h=(1, 24))
    state = graph.Add(graph.MatMul("x", noise(2, 24, seed=3)), graph.MatMul("h", kept * np.eye(24)))
    return graph.model(graph.MatMul(graph.Relu(state), noise(24, 1, seed=4) / 4), state)


def state_section(model):
    return {"state": {"h": model.graph.output[1].name}}


def carried_through(model, samples):
    """Runs a model like `leaky_model` in ONNX Runtime, one sample after another."""
    session = onnx_session(model)
    state = np.zeros([size.dim_value for size in model.graph.input[1].type.tensor_type.shape.dim], np.float32)
    results = []
    for sample in samples:
        result, state = session.run(None, {"x": sample[None], "h": state})
        results.append(result[0])
    return np.array(results, float)


@dataclass(frozen=True)
class RandomRecipe:
    ahead: tuple[Stage, ...]
    after: tuple[Stage, ...]
    is_stateful: bool
    hop: int
    is_spread: bool

    @classmethod
    def of(cls, seed, may_spread=True):
        random = np.random.default_rng(seed)
        rate_hz = RATE_HZ
        kinds = ["lowpass", "highpass", "mean", "delay", "derivative"]
        ahead = [_random_filter(random, rate_hz, kinds) for _ in range(random.integers(0, 3))]
        if random.random() < 0.35:
            ahead.append(Stage(step("decimate", factor=2), lambda x: x[::2], factor=2))
            rate_hz /= 2
            ahead.append(_random_filter(random, rate_hz, kinds[:4]))
        is_stateful = bool(random.random() < 0.4)
        hop = int(random.choice([1, 1, 3]))
        after_kinds = ["lowpass", "mean", "delay"]
        after = [_random_filter(random, rate_hz / hop, after_kinds) for _ in range(random.integers(0, 2))]
        is_spread = may_spread and hop > 1 and not is_stateful and bool(random.random() < 0.6)
        return cls(tuple(ahead), tuple(after), is_stateful, hop, is_spread)

    @property
    def model(self):
        return leaky_model() if self.is_stateful else windowed_model()

    def write(self, folder):
        tables = [stage.table for stage in self.ahead]
        tables += [stage.table | {"after_model": True} for stage in self.after]
        keys = {"hop": self.hop, "spread": self.is_spread} if self.hop > 1 else {}
        if self.is_stateful:
            keys["model"] = state_section(self.model)
        return recipe(
            folder, *tables, inputs=["a", "b"], stream=True, hold_limit=HOLD_LIMIT, onnx=self.model, **keys
        )

    def expected(self, given):
        """The newest result at each row, or NaN before the first. The first row must be finite."""
        rows = np.arange(len(given))
        last_good = np.maximum.accumulate(np.where(np.isfinite(given), rows[:, None], 0))
        is_stale = (rows[:, None] - last_good > HOLD_LIMIT).any(axis=1)
        x = np.take_along_axis(given, last_good, axis=0).astype(float)
        result_rows = rows
        for stage in self.ahead:
            x = stage.run(x)
            result_rows = result_rows[:: stage.factor]
        with np.errstate(over="ignore"):
            x = x.astype(np.float32)

        if self.is_stateful:
            is_run = ~is_stale[result_rows[:: self.hop]]
            result_rows = result_rows[:: self.hop][is_run]
            y = carried_through(self.model, x[:: self.hop][is_run])
        else:
            result_rows = result_rows[WINDOW - 1 :: self.hop]
            y = onnx_runtime(self.model, windows(x, WINDOW)[:: self.hop, None])
        if self.is_spread:
            y, result_rows = y[:-1], result_rows[1:]
        for stage in self.after:
            y = stage.run(y)
        return np.append(y[:, 0], np.nan)[np.searchsorted(result_rows, rows, "right") - 1]
