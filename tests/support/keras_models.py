"""Helpers for tests that run Keras 2 and Keras 3 themselves."""

import keras
import numpy as np
import tf_keras

from tests.support import assert_close, flat, noise, outputs_of

VERSIONS = {2: tf_keras, 3: keras}


def randomized(model):
    """Fresh biases are zero and fresh statistics neutral, which would hide a mix-up."""
    for seed, weight in enumerate(model.weights):
        if "float" in str(weight.dtype):
            values = noise(*weight.shape, seed=seed) / np.sqrt(np.prod(weight.shape[:-1]))
            weight.assign(np.abs(values) + 0.5 if "variance" in weight.name else values)
    return model


def functional(library, shape, function):
    x = library.Input(shape)
    return randomized(library.Model(x, function(x)))


def predict(model, *inputs):
    results = model(list(inputs) if len(inputs) > 1 else inputs[0], training=False)
    results = list(results.values()) if isinstance(results, dict) else results
    return [np.asarray(y) for y in (results if isinstance(results, list | tuple) else [results])]


def checked_build(build, model, path=None):
    """Builds a live model or its file, and compares each output with the live model's."""
    inputs = [noise(12, *x.shape[1:], seed=i) * 2 for i, x in enumerate(model.inputs)]
    expected = predict(model, *inputs)
    data = path and path.with_name("cases.npz")
    if path:  # given outputs spare the build the start of a second Keras
        sides = {"input": inputs, "output": expected}
        np.savez(data, **{f"{side}_{i}": x for side in sides for i, x in enumerate(sides[side])})
    bundle = build(path or model, data=data)
    actual = np.split(outputs_of(bundle, flat(inputs)), np.cumsum([y[0].size for y in expected])[:-1], axis=1)
    for port, ours, theirs in zip(bundle.manifest.interface.outputs, actual, expected, strict=True):
        print(port.name)  # shown if the comparison fails
        assert_close(ours, theirs, 2e-5)
    return bundle
