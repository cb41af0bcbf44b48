"""Recurrent and attention layers, against the Keras that saved them and against ONNX Runtime."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import tf2onnx

import onbeat
from tests.support import (
    EMULATED,
    TARGETS,
    OnnxGraph,
    assert_close,
    flat,
    noise,
    onnx_runtime,
    outputs_of,
    slow,
    windows,
)
from tests.support.keras_models import (
    VERSIONS,
    both_versions,
    checked_build,
    each_format,
    functional,
    predict,
    randomized,
)


def check(build, version, shape, function, path=None):
    model = functional(VERSIONS[version], shape, lambda x: tf.nest.flatten(function(x)))
    if path:
        model.save(path)
    return checked_build(build, model, path)


@both_versions
def test_each_cell_with_its_options(build, version):
    layers = VERSIONS[version].layers
    made = [
        layers.LSTM(17, return_sequences=True, return_state=True),
        layers.LSTM(5, activation="softsign", recurrent_activation="hard_sigmoid", use_bias=False),
        layers.LSTM(4, go_backwards=True, return_sequences=True, dropout=0.3, recurrent_dropout=0.3),
        layers.GRU(18, return_sequences=True),
        layers.GRU(5, reset_after=False, recurrent_activation="hard_sigmoid", go_backwards=True),
        layers.GRU(3, use_bias=False, activation=None),
        layers.SimpleRNN(6, "relu", return_sequences=True, unroll=True),
        *(
            layers.Bidirectional(layers.GRU(3, return_sequences=True), mode)
            for mode in ("sum", "mul", "ave", None)
        ),
    ]
    check(build, version, (7, 4), lambda x: [layer(x) for layer in made])


@each_format
def test_wrapped_and_stacked_layers_find_their_weights(build, tmp_path, version, suffix):
    library = VERSIONS[version]
    layers = library.layers

    def network(x):
        encoded, *states = layers.Bidirectional(layers.LSTM(3, return_state=True))(x)
        repeated = layers.RepeatVector(4)(encoded)
        decoded = layers.LSTM(3, return_sequences=True)(repeated, initial_state=states[2:])
        other_way = layers.SimpleRNN(2, go_backwards=True, return_sequences=True)
        both = layers.Bidirectional(layers.GRU(3, return_sequences=True), backward_layer=other_way)(decoded)
        cells = [
            layers.LSTMCell(3),
            layers.GRUCell(4),
            layers.LSTMCell(2, use_bias=False),
            layers.SimpleRNNCell(2),
        ]
        inner = library.Sequential([library.Input((3, 2)), layers.Conv1D(2, 2), layers.GRU(2)])
        return [
            layers.RNN(cells)(layers.MultiHeadAttention(2, 3)(both, x)),
            layers.RNN(layers.GRUCell(2))(x),
            layers.TimeDistributed(inner)(layers.Reshape((5, 3, 2))(x)),
        ]

    check(build, version, (5, 6), network, tmp_path / f"model.{suffix}")


@pytest.mark.parametrize("version", [slow(2), 3])
@pytest.mark.filterwarnings("ignore:Layer .* does not support masking")
def test_a_masked_step_holds_the_state(build, version):
    library = VERSIONS[version]
    layers = library.layers

    def network(x):
        y = layers.Dense(4)(layers.Masking(0.5)(x))
        sequence = layers.LSTM(4, return_sequences=True)(y)
        start = layers.Dense(3)(layers.Flatten()(x))

        def attending_to_itself(z, **options):
            return layers.MultiHeadAttention(2, 2, **options)(z, z)

        residual = layers.Dense(4)(y)
        return [
            sequence,
            layers.GRU(3)(layers.Dropout(0.1)(sequence)),
            layers.GRU(3, return_sequences=True)(y, initial_state=start),
            layers.GRU(3)(y, initial_state=start),
            layers.SimpleRNN(3, go_backwards=True, return_sequences=True)(y),
            layers.Bidirectional(layers.LSTM(2, return_sequences=True))(y),
            layers.Bidirectional(layers.GRU(2))(layers.TimeDistributed(layers.Dense(2))(y)),
            layers.LSTM(2)(layers.Conv1D(2, 1)(y)),
            layers.LSTM(2)(layers.Concatenate()([y, x])),
            *(
                layers.LSTM(2)(merge()([y, sequence]))
                for merge in (layers.Add, layers.Multiply, layers.Average)
            ),
            layers.LSTM(2)(layers.Subtract()([y, layers.Dense(4)(x)])),
            layers.LSTM(2)(y + sequence),
            *(attending_to_itself(layers.Dense(4)(y), dropout=rate) for rate in (0, 0.1)),
            layers.GRU(2)(layers.Add()([residual, attending_to_itself(residual)])),
            layers.Attention()([y, sequence]),
            layers.GlobalAveragePooling1D()(sequence),
        ]

    model = functional(library, (6, 3), network)
    cases = noise(12, 6, 3)
    cases[(noise(12, 6, seed=1) > 0.3) & (np.arange(6) != 2)] = 0.5
    bundle = build(model)
    expected = predict(model, cases)
    actual = np.split(outputs_of(bundle, cases), np.cumsum([y[0].size for y in expected])[:-1], axis=1)
    wrong = [
        i for i, (a, b) in enumerate(zip(actual, expected, strict=True)) if np.abs(a - flat([b])).max() > 1e-5
    ]
    assert wrong == []


@both_versions
def test_an_embedding_masks_its_zeros_in_a_sequential_model(build, version):
    library = VERSIONS[version]
    layers = [
        library.Input((5,), dtype="int32"),
        library.layers.Embedding(7, 4, mask_zero=True),
        library.layers.GRU(3),
    ]
    model = randomized(library.Sequential(layers))
    cases = np.random.default_rng(0).integers(7, size=(20, 5))
    bundle = build(model)
    assert_close(outputs_of(bundle, np.float32(cases)), model(cases))
    assert onbeat.verify(bundle).passed
    assert bundle.load().steps(np.float32([[1, 2, 7, 3, 4]]))[1] == onbeat.SATURATED


@both_versions
@pytest.mark.parametrize("steps", [1, 3])
def test_a_stateful_model_carries_its_state_from_step_to_step(build_on_cases, version, steps):
    library = VERSIONS[version]
    x = library.Input((steps, 3), batch_size=2)
    y = library.layers.LSTM(5, stateful=True, return_sequences=True)(x)
    model = randomized(library.Model(x, library.layers.GRU(2, stateful=True)(y)))
    recording = noise(30, steps, 3)
    expected = [model(np.stack([chunk, chunk]))[0] for chunk in recording]
    bundle = build_on_cases(model, "host", [recording], stream=steps == 1)
    runner = bundle.load()
    for _ in range(2):
        assert_close(runner.steps(flat([recording]))[0], expected)
        runner.reset()
    assert onbeat.verify(bundle).passed


def test_a_recurrent_layer_streams_by_keeping_its_window(build):
    model = functional(keras, (8, 3), lambda x: keras.layers.LSTM(4, return_sequences=True)(x))
    report = onbeat.inspect(model, stream=True, last_step=True)
    recording = noise(30, 3)
    assert report.streaming.mode == "partial"
    assert "fresh state" in report.streaming.reasons[0]
    streamed = outputs_of(build(model, stream=True, last_step=True), recording)
    assert_close(streamed[7:], model(windows(recording, 8))[:, -1])


@both_versions
def test_attention_with_its_options(build, version):
    layers = VERSIONS[version].layers
    lag = np.subtract.outer(np.arange(9), np.arange(9))

    def network(x):
        short = layers.Dense(3)(layers.Cropping1D(2)(x))
        image = layers.Reshape((3, 3, 4))(x)
        outputs = [
            layers.MultiHeadAttention(2, 5, 3, use_bias=False, output_shape=(2, 3))(x, short),
            layers.MultiHeadAttention(3, 2)(x, x, layers.Dense(5)(x), use_causal_mask=True),
            layers.MultiHeadAttention(2, 2)(x, x, attention_mask=tf.constant(abs(lag[None]) < 2)),
            layers.MultiHeadAttention(2, 2)(short, x, return_attention_scores=True),
            layers.MultiHeadAttention(2, 2)(image, image),
            layers.MultiHeadAttention(2, 2, attention_axes=(1,))(image, image),
            layers.Attention(use_scale=True)([x, x], use_causal_mask=True),
            layers.Attention(use_scale=True, score_mode="concat")([x, layers.Cropping1D(1)(x)]),
            layers.AdditiveAttention()([x, x, layers.Dense(4)(x)], return_attention_scores=True),
            layers.Dot(1)([x, layers.Dense(1, "sigmoid")(x)]),
            layers.Dot((2, 2), normalize=True)([x, layers.Cropping1D(3)(x)]),
            layers.EinsumDense("abc,cde->abde", (9, 2, 3), "tanh", "d")(x),
            layers.EinsumDense("...c,cd->...d", 2, bias_axes="d")(x),
        ]
        if version == 3:
            outputs.append(layers.MultiHeadAttention(2, 2, use_gate=True)(x, x))
            outputs.append(layers.GroupQueryAttention(3, 4, 2)(x, x, use_causal_mask=True))
        return outputs

    check(build, version, (9, 4), network)


@pytest.mark.parametrize("target", [*TARGETS, *EMULATED])
def test_a_local_window_is_computed_as_a_band(build, target):
    model = functional(
        keras, (151, 8), lambda x: keras.layers.MultiHeadAttention(4, 16, sliding_window=8)(x, x)
    )
    (band,) = (layer for layer in onbeat.inspect(model).layers if layer.operation.startswith("attention"))
    assert band.operation == "attention, a band of 15 of 151 keys"
    assert band.multiplies <= 4 * 151 * 15 * 32
    assert_close(outputs_of(build(model, target), noise(3, 151, 8) * 3), model(noise(3, 151, 8) * 3), 2e-5)


def test_onnx_recurrent_operators_with_their_options(build):
    graph = OnnxGraph(x=(6, 2, 3), state=(2, 2, 4))

    def weights(gates, count=2):
        return [
            noise(count, gates * 4, 3),
            noise(count, gates * 4, 4, seed=1) / 2,
            noise(count, gates * 8, seed=2),
        ]

    both = {"hidden_size": 4, "direction": "bidirectional"}
    lengths = np.int32([6, 3])
    outputs = [
        *graph.LSTM("x", *weights(4), lengths, "state", graph.Neg("state"), noise(2, 12), outputs=3, **both),
        graph.LSTM("x", *weights(4), clip=0.7, input_forget=1, **both),
        graph.LSTM(
            "x",
            *weights(4, 1),
            hidden_size=4,
            activations=["HardSigmoid", "LeakyRelu", "Softsign"],
            activation_alpha=[0.3, 0.1],
            activation_beta=[0.4],
        ),
        *graph.GRU("x", *weights(3), lengths, "state", outputs=2, linear_before_reset=1, **both),
        graph.GRU("x", *weights(3, 1), hidden_size=4, direction="reverse", clip=0.9),
        *graph.RNN("x", *weights(1), lengths, outputs=2, activations=["Relu", "Tanh"], **both),
    ]
    model = graph.model(*outputs)
    inputs = (noise(4, 6, 2, 3), noise(4, 2, 2, 4, seed=5))
    assert_close(outputs_of(build(model), flat(inputs)), onnx_runtime(model, *inputs), 1e-5)


def test_the_loops_that_tf2onnx_writes_stay_loops(build):
    layers = keras.layers

    def network(x):
        y = layers.Bidirectional(layers.GRU(4, return_sequences=True))(x)
        y = layers.LSTM(3, recurrent_activation="hard_sigmoid", return_sequences=True)(y)
        return layers.SimpleRNN(2)(y)

    model = functional(keras, (40, 3), network)
    spec = [tf.TensorSpec((None, 40, 3), name="x")]
    proto, _ = tf2onnx.convert.from_function(tf.function(model, input_signature=spec), spec, opset=17)
    loops = [layer for layer in onbeat.inspect(proto).layers if layer.operation == "loop, 40 steps"]
    assert len(loops) == sum(node.op_type == "Loop" for node in proto.graph.node) > 0
    assert_close(outputs_of(build(proto), noise(5, 40, 3)), model(noise(5, 40, 3)))


def body_of(graph, *outputs, **types):
    body = graph.model(*outputs).graph
    for value in body.input:
        value.type.tensor_type.elem_type = types.get(value.name, 1)
    return body


def test_scan_loop_and_if(build):
    graph = OnnxGraph(x=(5, 3))
    swap = OnnxGraph(a=(3,), b=(3,), row=(3,))
    grow = OnnxGraph(i=(), on=(), c=None)
    yes = OnnxGraph()
    no = OnnxGraph()
    swapped = swap.Identity("b"), swap.Identity("a"), swap.Mul("row", "a")
    first = graph.Gather("x", 0)
    scanned = graph.Scan(
        first,
        noise(3),
        "x",
        outputs=3,
        body=body_of(swap, *swapped),
        num_scan_inputs=1,
        scan_input_directions=[1],
    )
    longer = grow.Less("i", 2), grow.Concat("c", grow.Tanh("c"), axis=0)
    grown = graph.Loop(9, True, first, body=body_of(grow, *longer, i=7, on=9))
    branches = {"then_branch": body_of(yes, yes.Exp("x")), "else_branch": body_of(no, no.Abs("x"))}
    chosen = graph.If(graph.Less(graph.Gather(first, 0), 0.0), **branches)
    model = graph.model(*scanned, grown, chosen)
    cases = noise(8, 5, 3)
    assert_close(outputs_of(build(model), cases), onnx_runtime(model, cases))


def test_a_loop_that_the_input_ends_is_refused():
    graph = OnnxGraph(x=(1,))
    body = OnnxGraph(i=(), on=(), value=(1,))
    doubled = body.Add("value", "value")
    model = graph.model(
        graph.Loop(99, True, "x", body=body_of(body, body.Less(doubled, 9.0), doubled, i=7, on=9))
    )
    with pytest.raises(onbeat.UnsupportedError, match="trip count that depends on the input"):
        onbeat.inspect(model)
