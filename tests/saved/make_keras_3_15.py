"""Writes a model whose mask passes through recurrent layers, as it does up to keras==3.15.1."""

from pathlib import Path

import keras
import numpy as np
from keras import layers

keras.utils.set_random_seed(0)
x = keras.Input((6, 3))
y = layers.LSTM(3, return_sequences=True)(layers.Masking()(x))
stack = [layers.Masking(), layers.Bidirectional(layers.GRU(2, return_sequences=True))]
z = keras.Sequential([*stack, layers.TimeDistributed(layers.Dense(2)), layers.SimpleRNN(2)])(x)
merged = layers.Add()([layers.Multiply()([y, layers.Dense(3)(y)]), y])
ends = [layers.GRU(2)(layers.Concatenate()([merged, y])), layers.GlobalAveragePooling1D()(y), z]
model = keras.Model(x, layers.Concatenate()(ends))

cases = np.random.normal(size=(16, 6, 3)).astype(np.float32)
cases[(np.random.random((16, 6)) < 0.4) & (np.arange(6) != 2)] = 0
path = Path(__file__).with_name("masks_3_15.keras")
model.save(path)
np.savez(
    path.with_suffix(".npz"), input_0=cases, output_0=model(cases), computed_by=f"Keras {keras.__version__}"
)
