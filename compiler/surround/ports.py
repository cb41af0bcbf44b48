"""Works out a build's interface from the model and the recipe."""

from collections.abc import Sequence
from itertools import islice

from msgspec.structs import replace

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.importers import Model
from onbeat.compiler.interface import Channel, Fixed, Interface, Port
from onbeat.compiler.ops import Forest, Permute, Reshape, format_shape
from onbeat.compiler.passes.time_axis import follow_axis, infer_time_axis
from onbeat.compiler.recipe import Recipe


def find_interface(model: Model, recipe: Recipe, time_first: bool) -> Interface:
    """`time_first` lays each window out as [time, channel], whatever the model takes."""
    inputs = [_input_port(model, node, recipe) for node in model.graph.inputs]
    if time_first:
        inputs = [replace(p, shape=(p.window, p.width), time_axis=0) if p.window > 1 else p for p in inputs]
    has_time = any(port.time_axis is not None for port in inputs)
    if not has_time and any(sum(size > 1 for size in port.shape) > 1 for port in inputs):
        for flag, asked in (("--stream", bool(recipe.stream)), ("--last-step", recipe.model.last_step)):
            if asked:
                shapes = ", ".join(format_shape(port.source_shape) for port in inputs)
                raise InputError(
                    f"{flag} cannot tell which axis of the input ({shapes}) is time.",
                    "Name it with --time-axis, or `time_axis` under [model]. The first axis is 0.",
                )
    outputs = [
        _output_port(model, node, name, inputs, recipe.model.last_step)
        for node, name in zip(model.graph.results, model.output_names, strict=True)
    ]
    _check_feature_order(model.feature_names, recipe.inputs)
    input_channels = recipe.channels("inputs") or list(map(Channel, model.feature_names))
    inputs, outputs = (
        [replace(p, quantization=model.quantized.get(p.name)) for p in side] for side in (inputs, outputs)
    )
    settable = tuple(side for side in ("input", "output") if getattr(recipe.scale, f"{side}s").settable)
    has_forest = any(isinstance(node.op, Forest) for node in model.graph.nodes)
    return Interface(
        _without_fixed(_with_channels(inputs, input_channels, "inputs"), recipe, model),
        _with_channels(outputs, recipe.channels("outputs"), "outputs"),
        bool(recipe.stream),
        recipe.gate,
        recipe.hold_limit,
        model.takes_missing,
        # A scaler that cannot move into a forest's thresholds runs ahead of it, in float32.
        recipe.scale.float32 or (has_forest and ("input" in settable or not feeds_only_forests(model.graph))),
        _is_stateful(model),
        settable,
    )


def feeds_only_forests(graph: Graph) -> bool:
    unchanged = set(graph.inputs)
    for node in graph.nodes:
        reads_input = not unchanged.isdisjoint(node.inputs)
        if reads_input and isinstance(node.op, Permute | Reshape) and node.view_offset == 0:
            unchanged.add(node)
        elif reads_input != isinstance(node.op, Forest):
            return False
    return len(graph.inputs) == 1 and unchanged.isdisjoint(graph.outputs)


def _is_stateful(model: Model) -> bool:
    return len(model.graph.results) < len(model.graph.outputs)


def _without_fixed(ports: Sequence[Port], recipe: Recipe, model: Model) -> tuple[Port, ...]:
    whole = model.settings.get("wiring", {}).get("fixed", {})
    values = {name: value for name, value in recipe.fixed_values.items() if name not in whole}
    known = [channel.name for port in ports for channel in port.all_channels] if values else []
    for name in values:
        if name not in known:
            raise InputError(
                f"there is no input {name!r} to fix{closest(name, known)}.",
                f"The inputs are {', '.join(known[:12])}{', ...' * (len(known) > 12)}.",
            )
        if recipe.gate and recipe.gate.input == name:
            raise InputError(f"{name!r} is both fixed and the gate's input.", "Remove one of the two.")

    def reduced(port: Port) -> Port:
        fixed = [
            Fixed(i, values[c.name], c)
            for i, c in enumerate(port.all_channels if values else ())
            if c.name in values
        ]
        if not fixed:
            return port
        if not (width := port.width - len(fixed)):
            raise InputError(
                f"all channels of the input {port.name!r} are fixed.",
                f"Fix it as a whole with --fix {port.name}=VALUE, and leave it out of the recipe's `inputs`.",
            )
        shape, axis = ((port.window, width), 0) if port.window > 1 else ((width,), None)
        channels = tuple(channel for channel in port.channels if channel.name not in values)
        return replace(port, shape=shape, time_axis=axis, channels=channels, fixed=tuple(fixed))

    return tuple(map(reduced, ports))


def _port(node: Node, name: str, time_axis: int | None) -> Port:
    batch_axes = int(node.ndim > 1 and node.shape[0] == 1)
    own_axis = None if time_axis is None else time_axis - batch_axes
    return Port(name, node.shape[batch_axes:], own_axis, node.shape, time_axis)


def _input_port(model: Model, node: Node, recipe: Recipe) -> Port:
    axis = _input_time_axis(model, node, recipe)
    port = _port(node, node.name, axis)
    window = recipe.model.window
    if window is None or window == port.window or (axis is None and len(model.graph.inputs) > 1):
        return port
    if axis is not None or node.size % window or model.takes_missing:
        raise InputError(
            f"a window of {window} does not fit the input {node.name!r} of {format_shape(node.shape)}.",
            "Correct or remove `window` under [model].",
        )
    return replace(port, shape=(window, node.size // window), time_axis=0)


def _input_time_axis(model: Model, node: Node, recipe: Recipe) -> int | None:
    long_axes = [axis for axis, size in enumerate(node.shape) if size > 1]
    alone = len(model.graph.inputs) == 1
    if model.stream_axis is not None:
        return model.stream_axis if node.shape[model.stream_axis] > 1 else None
    if _is_stateful(model):
        # Windows that overlap would feed each sample to the state several times.
        if recipe.stream and len(long_axes) > 1:
            raise InputError(
                f"a model with state that takes {format_shape(node.shape)} at once cannot stream.",
                "Leave out --stream, or save the model with one time step.",
            )
        return None
    if (given := recipe.model.time_axis) is not None:
        axis = given + node.ndim if given < 0 else given
        if axis in long_axes and (alone or node.ndim > 2) and not model.takes_missing:
            return axis
        if alone or node.ndim > 2:
            raise InputError(
                f"axis {given} of the input {node.name!r} ({format_shape(node.shape)}) cannot be time.",
                "Count from 0 with the batch axis, as in --shape.",
            )
        return None
    if alone and len(recipe.inputs) == node.size:
        return None
    if (inferred := infer_time_axis(model.graph, node)) is not None:
        return inferred
    if alone and len(long_axes) == 2:
        for time, channel in (long_axes, long_axes[::-1]):
            if node.shape[channel] == len(recipe.inputs):
                return time
    return None


def _output_port(model: Model, node: Node, name: str, inputs: Sequence[Port], last_step: bool) -> Port:
    axis = None
    for source, port in zip(model.graph.inputs, inputs, strict=True):
        if axis is None and port.source_time_axis is not None:
            axis = follow_axis(model.graph, source, port.source_time_axis).get(node)
    port = _port(node, name, None if axis is None or node.shape[axis] == 1 else axis)
    if last_step and port.time_axis is not None:
        shape = port.shape[: port.time_axis] + port.shape[port.time_axis + 1 :]
        return replace(port, shape=shape or (1,), time_axis=None)
    if last_step and sum(size > 1 for size in node.shape) > 1:
        raise InputError(
            f"--last-step cannot tell which axis of the output {name!r} "
            f"({format_shape(node.shape)}) is time.",
            "Take the last step inside the model, with x[:, -1], and save it again.",
        )
    return port


def _with_channels(ports: Sequence[Port], channels: Sequence[Channel], side: str) -> tuple[Port, ...]:
    if channels and len(channels) != (width := sum(port.width for port in ports)):
        shapes = ", ".join(f"{port.name!r} is {format_shape(port.source_shape)}" for port in ports)
        hint = " For a window that the model takes flattened, set `window` under a recipe's [model]." * (
            side == "inputs"
        )
        raise InputError(
            f"{len(channels)} {side} are named, but the model has {width} ({shapes}).",
            f"List one name for each channel, in the model's order.{hint}",
        )
    remaining = iter(channels)
    return tuple(replace(port, channels=tuple(islice(remaining, port.width))) for port in ports)


def _check_feature_order(trained: Sequence[str], listed: Sequence[str]) -> None:
    for place, name in enumerate(listed):
        if name in trained and trained.index(name) != place:
            raise InputError(
                f"the recipe lists {name!r} as input {place + 1}, but the model was trained with it as "
                f"input {trained.index(name) + 1}.",
                f"List the inputs in the model's order: {', '.join(trained)}.",
            )
