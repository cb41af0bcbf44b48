"""Trains the ankle FFNN and the knee TCN: python examples/muscle_signals/train.py DATA_FOLDER"""

import sys
from pathlib import Path
from typing import Any

import keras
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from onbeat.examples.training import Array, read_table, report, scaled_columns, store_walk
from onbeat.examples.walk import synthetic_walk

FFNN = Path(__file__).with_name("ankle_ffnn.toml")
TCN = Path(__file__).with_name("knee_tcn.toml")
TABLE = "emg_angles_moments.csv"
WINDOW = 60
FILTERS = 50


class WeightNormConv1D(keras.layers.Conv1D):  # type: ignore[misc]
    """Learns each filter's length apart from its direction. Keras 3 has no such layer."""

    def build(self, input_shape: Any) -> None:
        super().build(input_shape)
        self.gain = self.add_weight(shape=(self.filters,), initializer=keras.initializers.Constant(0.7))

    def normalized(self, direction: Any) -> Any:
        return direction * self.gain / keras.ops.sqrt(keras.ops.sum(direction * direction, axis=(0, 1)))

    def convolution_op(self, inputs: Any, kernel: Any) -> Any:
        return super().convolution_op(inputs, self.normalized(kernel))


def ffnn() -> Any:
    hidden = keras.layers.Dense(7, "relu", name="hidden")
    return keras.Sequential([keras.Input((5,), name="sample"), hidden, keras.layers.Dense(1, name="torque")])


def tcn(convolution: Any, window: int = WINDOW) -> Any:
    x = samples = keras.Input((window, 7), name="samples")
    for block, dilation in enumerate((1, 2, 4), 1):
        skip = x if block > 1 else keras.layers.Conv1D(FILTERS, 1, name="block1_skip")(x)
        for name in (f"block{block}_conv1", f"block{block}_conv2"):
            x = convolution(
                FILTERS, 4, padding="causal", dilation_rate=dilation, activation="relu", name=name
            )(x)
            x = keras.layers.SpatialDropout1D(0.1)(x)
        x = keras.layers.ReLU(name=f"block{block}")(x + skip)
    return keras.Model(samples, keras.layers.Conv1D(1, 1, name="torque")(x)[:, -1])


def without_weight_norm(trained: Any) -> Any:
    """The same function in standard layers, so that any Keras loads the file."""
    plain = tcn(keras.layers.Conv1D)
    for source, layer in zip(trained.layers, plain.layers, strict=True):
        if isinstance(source, WeightNormConv1D):
            layer.set_weights([source.normalized(source.kernel), source.bias])
        else:
            layer.set_weights(source.get_weights())
    return plain


def fit(model: Any, recipe: Path, table: Array, epochs: int, rate: float) -> Any:
    x = scaled_columns(recipe, table, "inputs")
    y = scaled_columns(recipe, table, "outputs")
    usable = table["clean"] == 1
    if len(model.input_shape) == 3:
        x = sliding_window_view(x, WINDOW, axis=0).swapaxes(1, 2)
        y = y[WINDOW - 1 :]
        in_one_trial = table["trial"][: 1 - WINDOW] == table["trial"][WINDOW - 1 :]
        usable = usable[WINDOW - 1 :] & in_one_trial
    schedule = keras.optimizers.schedules.CosineDecay(rate, epochs * int(np.sum(usable)) // 64)
    # A twin trains the shared layers, so that the saved file holds no optimiser.
    twin = keras.Model(model.inputs, model.outputs[0])
    twin.compile(keras.optimizers.Adam(schedule), "mse")
    twin.fit([x[usable]], y[usable], batch_size=64, epochs=epochs, verbose=0)
    return model


def main(data: Path) -> None:
    keras.utils.set_random_seed(0)
    table = read_table(data / TABLE)
    fit(ffnn(), FFNN, table, epochs=60, rate=1e-2).save(FFNN.with_suffix(".keras"))
    trained = fit(tcn(WeightNormConv1D), TCN, table, epochs=20, rate=2e-3)
    without_weight_norm(trained).save(TCN.with_suffix(".keras"))

    test_file = data / "test" / TABLE
    for recipe in (FFNN, TCN):
        store_walk(recipe, synthetic_walk())
        report(recipe, test_file, read_table(test_file)["clean"] == 1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
