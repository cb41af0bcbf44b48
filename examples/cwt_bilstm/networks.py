"""The CWT-BiLSTM network and the eight that its paper compares it with. Each gives three joint moments."""

from collections.abc import Callable
from typing import Any

import keras
from keras import layers

WINDOW = 303
JOINTS = 3
LOCAL_WINDOW = 15


def _residual(x: Any, filters: int) -> Any:
    y = layers.ReLU()(layers.BatchNormalization(momentum=0.9)(layers.Conv1D(filters, 3, padding="same")(x)))
    y = layers.BatchNormalization(momentum=0.9)(layers.Conv1D(filters, 3, padding="same")(y))
    return layers.ReLU()(y + layers.Conv1D(filters, 1)(x))


def _attend(x: Any, **options: Any) -> Any:
    return layers.LayerNormalization()(x + layers.MultiHeadAttention(4, 16, **options)(x, x))


def _through(x: Any, *steps: Any) -> Any:
    for step in steps:
        x = step(x)
    return x


def _dense(*sizes: int) -> list[Any]:
    return [layers.Dense(size, "relu") for size in sizes]


def cwt_bilstm(x: Any, banded: bool = True) -> Any:
    """With `banded`, each step attends only to the `LOCAL_WINDOW` steps around it."""
    x = layers.BatchNormalization(momentum=0.9)(layers.Conv1D(32, 3, padding="same", activation="relu")(x))
    x = layers.Conv1D(64, 3, padding="same", activation="relu")(layers.MaxPooling1D(2)(x))
    x = _attend(_residual(_residual(x, 32), 64), sliding_window=(LOCAL_WINDOW + 1) // 2 if banded else None)
    return _through(x, layers.Bidirectional(layers.LSTM(64)), *_dense(1024, 512))


def _tcn(x: Any) -> Any:
    return _through(
        x, *(layers.Conv1D(32, 3, padding="causal", dilation_rate=d, activation="relu") for d in (1, 2, 4))
    )


def _recurrent(kind: Any, x: Any) -> Any:
    return _through(x, kind(64, return_sequences=True), kind(32), *_dense(128))


def _cnn_2d(x: Any) -> Any:
    convolutions = (layers.Conv2D(filters, 3, activation="relu") for filters in (32, 64))
    return _through(x[..., None], *convolutions, layers.MaxPooling2D(8), layers.Flatten(), *_dense(128))


BASELINES: dict[str, Callable[[Any], Any]] = {
    "ann": lambda x: _through(x, layers.Flatten(), *_dense(128, 64)),
    "cnn_1d": lambda x: _through(
        x, layers.Conv1D(16, 3, activation="relu"), layers.MaxPooling1D(2), layers.Flatten(), *_dense(64, 32)
    ),
    "cnn_2d": _cnn_2d,
    "gru": lambda x: _recurrent(layers.GRU, x),
    "lstm": lambda x: _recurrent(layers.LSTM, x),
    "tcn": lambda x: _tcn(x)[:, -1],
    "transformer": lambda x: _recurrent(layers.LSTM, _attend(x)),
    "tcn_lstm": lambda x: _recurrent(layers.LSTM, _tcn(x)),
}


def model_of(network: Callable[[Any], Any], channels: int, outputs: int = JOINTS) -> Any:
    """A Keras model: a window, the network, and a last dense layer."""
    x = keras.Input((WINDOW, channels), name="window")
    return keras.Model(x, layers.Dense(outputs, name="moments")(network(x)))
