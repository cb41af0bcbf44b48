"""Makes the model files that the recipes name. Each training library is imported only if it is needed."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import networks
from .recordings import walk

_INPUTS = ("acc_x", "gyro_x", "angle")


def _training_data(rows: int, with_missing: bool = False) -> tuple[np.ndarray, np.ndarray]:
    columns = walk()
    x = np.column_stack([columns[name][:rows] for name in _INPUTS])
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 6
    if with_missing:
        x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    return x, y


def _xgboost(path: Path) -> None:
    import xgboost

    model = xgboost.XGBRegressor(n_estimators=8, max_depth=4, objective="reg:gamma", n_jobs=1)
    booster = model.fit(*_training_data(400, with_missing=True)).get_booster()
    booster.set_attr(best_iteration="5")
    booster.save_model(path)


def _lightgbm(path: Path) -> None:
    import lightgbm

    settings = {"num_leaves": 12, "min_data_in_leaf": 5, "reg_sqrt": True, "num_threads": 1, "verbose": -1}
    lightgbm.train(settings, lightgbm.Dataset(*_training_data(400, with_missing=True)), 6).save_model(path)


def _random_forest(path: Path) -> None:
    from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor, VotingRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    members = [
        ("forest", RandomForestRegressor(3, max_depth=3, random_state=0)),
        ("boosting", GradientBoostingRegressor(n_estimators=3, max_depth=2, random_state=0)),
    ]
    model = make_pipeline(StandardScaler(), VotingRegressor(members, weights=[1, 2]))
    path.write_bytes(pickle.dumps(model.fit(*_training_data(200))))


def _gaussian_process(path: Path) -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = 2.0 * kernels.Matern([1, 2, 1.5], nu=2.5) + kernels.RationalQuadratic(alpha=1.5)
    kernel += kernels.DotProduct(0.5) + kernels.WhiteKernel(0.1)
    model = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True)
    path.write_bytes(pickle.dumps(model.fit(*_training_data(21))))


def _support_vectors(path: Path) -> None:
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import MinMaxScaler, StandardScaler
    from sklearn.svm import SVR

    model = TransformedTargetRegressor(make_pipeline(MinMaxScaler(), SVR()), transformer=StandardScaler())
    path.write_bytes(pickle.dumps(model.fit(*_training_data(60))))


def _keras_model(window: int, layers: list[Any], batch_size: int | None = None) -> Any:
    """Fresh biases are zero and fresh statistics neutral, which would hide a mix-up, so all are drawn."""
    import keras

    model = keras.Sequential([keras.Input((window, len(_INPUTS)), batch_size), *layers])
    random = np.random.default_rng(0)
    for weight in model.weights:
        values = 0.5 * random.normal(size=weight.shape)
        weight.assign(np.abs(values) + 0.1 if "variance" in weight.name else values)
    return model


def _keras_cnn(path: Path) -> None:
    from keras import layers

    stack = [
        layers.Normalization(mean=[0.1, 0.3, 0.6], variance=[0.6, 0.7, 0.8]),
        layers.Conv1D(4, 3, padding="causal", dilation_rate=2),
        layers.BatchNormalization(),
        layers.LeakyReLU(0.1),
        layers.AveragePooling1D(2),
        layers.LayerNormalization(),
        layers.GlobalAveragePooling1D(),
        layers.Dense(3, "hard_sigmoid"),
        layers.Dense(1),
    ]
    _keras_model(8, stack).save(path)


def _keras_recurrent(path: Path) -> None:
    from keras import layers

    stack = [layers.Bidirectional(layers.LSTM(2, return_sequences=True)), layers.GRU(2), layers.Dense(1)]
    _keras_model(3, stack).save(path)


def _tflite(path: Path, is_quantized: bool) -> None:
    import tensorflow as tf
    from keras import layers

    stack = [
        layers.Conv1D(4, 3, strides=2, padding="same", activation="relu"),
        layers.AveragePooling1D(2),
        layers.Flatten(),
        layers.Dense(4),
        layers.LeakyReLU(0.1),
        layers.Dense(1),
    ]
    converter = tf.lite.TFLiteConverter.from_keras_model(_keras_model(8, stack, batch_size=1))
    if is_quantized:
        windows = _training_data(800)[0].astype(np.float32).reshape(-1, 1, 8, len(_INPUTS))
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: ([1.5 * window] for window in windows)
    path.write_bytes(converter.convert())


MODELS: dict[str, Callable[[Path], None]] = {
    "activations.onnx": networks.activations,
    "attention.onnx": networks.attention,
    "cnn.onnx": networks.cnn,
    "dense.onnx": networks.dense,
    "recurrent.onnx": networks.recurrent,
    "stateful.onnx": networks.stateful,
    "tcn.onnx": networks.tcn,
    "cnn.keras": _keras_cnn,
    "recurrent.keras": _keras_recurrent,
    "float.tflite": lambda path: _tflite(path, is_quantized=False),
    "int8.tflite": lambda path: _tflite(path, is_quantized=True),
    "xgboost.ubj": _xgboost,
    "lightgbm.txt": _lightgbm,
    "random_forest.pkl": _random_forest,
    "gaussian_process.pkl": _gaussian_process,
    "support_vectors.pkl": _support_vectors,
}
