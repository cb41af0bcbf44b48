"""Puts a recipe's signal chain around its model, and works out the interface of the two together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod

from msgspec import structs

from onbeat.compiler.errors import InputError, closest, within
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.importers import Model
from onbeat.compiler.interface import Channel, Fixed, Interface, Port
from onbeat.compiler.ops import Forest, Input, Lookup, Shape, format_shape
from onbeat.compiler.recipe import Recipe, ScaleSection
from onbeat.compiler.signal import chain, steps, transforms
from onbeat.compiler.signal.chain import Chain, Names
from onbeat.compiler.signal.channels import Channels, Past
from onbeat.compiler.signal.plan import Planner

from .ports import find_interface

_WITH_MEMORY = (steps.Filter, steps.Delay, steps.Decimate, steps.OnContact)


class Surround:
    """Plans the steps ahead of the model at once. They decide what the model must take."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._steps = recipe, dict[str, steps.Step]()
        for number, table in enumerate(recipe.signal, 1):
            label = f"signal step {number}" + f" ({table.get('op')})" * ("op" in table)
            with within(label):
                self._steps[label] = steps.parse_step(table)
        self._has_steps_ahead = any(not step.after_model for step in self._steps.values())
        if self._has_steps_ahead and not recipe.inputs:
            raise InputError("signal steps work on named channels.", "List them as `inputs`.")
        self._planner = Planner(recipe.inputs, recipe.rate_hz, recipe.units)
        self._cycles: chain.Cycles | None = None
        self._transform: chain.Transform | None = None
        self._before: tuple[chain.OnSamples, ...] = ()
        self._windowed: Names = ()
        self._transformed: Names = ()
        self._ahead = self._planner.channels
        self._window = 0  # until a step or the model decides it
        self.rows = 0  # of what the model gets, likewise
        self._plan(after_model=False)
        if not self.rows:
            self._close_window()

    @property
    def only_filters_after(self) -> bool:
        """Then the results keep the model's units."""
        return all(isinstance(s, steps.Filter | steps.Delay) for s in self._steps.values() if s.after_model)

    def no_model(self) -> Model:
        """For a recipe without one: a model that returns what it gets."""
        present, outputs = self._planner.channels.present, self._recipe.outputs
        if outputs and set(outputs) <= set(self._planner.channels.pasts) and not self.rows:
            self._planner.channels.present = self._windowed = present = outputs
        x = Node(Input((1, *[self.rows] * (self.rows > 1), len(present))), name="signal")
        return Model("none", "signal steps alone", Graph((x,), (x,)), ("features",))

    def interface(self, model: Model) -> Interface:
        recipe, planner = self._recipe, self._planner
        core = self._model_interface(model)
        fed = tuple(channel.name for channel in core.input_channels)
        if not self._has_steps_ahead:
            planner.channels.write(fed, [Past()] * len(fed))  # the model may name them itself
        windowed = self._windowed if self.rows else fed
        on_window = tuple(link for link in planner.take_links() if isinstance(link, chain.Formula))
        has_jumps = any(isinstance(node.op, Forest | Lookup) for node in model.graph.nodes)
        pasts = self._ahead.pasts | planner.channels.pasts
        jumping = dict.fromkeys([*fed * has_jumps, *([recipe.gate.input] if recipe.gate else [])])
        near_jumps = tuple(name for name in jumping if pasts.get(name, Past()).is_rounded)

        predicted = tuple(channel.name for channel in core.output_channels)
        input_rate, past = planner.rate_hz, planner.channels.joined(fed)
        planner.channels = self._ahead
        planner.rate_hz = None if self._cycles or not input_rate else input_rate / recipe.hop
        planner.start_from(predicted, past)
        self._plan(after_model=True)
        returned = planner.channels.present
        planner.align(returned)
        past = planner.channels.joined(returned)

        result = Chain(
            rate_hz=recipe.rate_hz,
            constants={n: value for n, value in recipe.fixed_values.items() if n in recipe.inputs},
            before=self._before,
            windowed=windowed,
            cycles=self._cycles,
            window=self._window or core.window,
            hop=recipe.hop,
            transform=self._transform,
            transformed=self._transformed,
            on_window=on_window,
            fed=fed,
            predicted=predicted,
            changes_results=any(step.after_model for step in self._steps.values()),
            after=planner.take_links(),
            returned=returned,
            near_jumps=near_jumps,
            filter_delay_s=past.delay,
            added_delay_s=past.added_delay,
            stride_delay_s=self._cycles.contact.timeout / input_rate if self._cycles and input_rate else 0.0,
        )
        inputs, outputs = self._input_ports(core, result), self._output_ports(core, result)
        self._check_names(outputs)
        streams = self._streams(model, max(port.window for port in inputs))
        return structs.replace(
            core, inputs=inputs, outputs=outputs, stream=streams, gate=recipe.gate, chain=result, model=core
        )

    @contextmanager
    def _at(self, label: str) -> Iterator[None]:
        self._planner.label = label
        with within(label):
            yield

    def _plan(self, after_model: bool) -> None:
        has_passed_model = False
        for label, step in self._steps.items():
            has_passed_model |= step.after_model
            with self._at(label):
                if has_passed_model and not step.after_model:
                    raise InputError("it follows a step that is after the model.", "Set after_model = true.")
                if step.after_model == after_model:
                    self._add(step)

    def _add(self, step: steps.Step) -> None:
        if step.after_model and not self._recipe.model.path:
            raise InputError(
                "it is after the model, but there is none.", "Add [model], or remove `after_model`."
            )
        if step.after_model and isinstance(step, steps.Decimate | steps.OnContact | steps.Transform):
            raise InputError(
                "it cannot come after the model.", "Move it ahead. For fewer results, set `hop`."
            )
        if isinstance(step, steps.Transform) and not self._transform:
            self._add_transform(step)
        elif self.rows and not step.after_model and isinstance(step, (*_WITH_MEMORY, steps.Transform)):
            raise InputError(
                "it takes single samples, but follows a step that gives a whole window.",
                "Move it ahead of that step.",
            )
        elif isinstance(step, steps.Cycles):
            self._add_cycles(step)
        else:
            self._planner.add(step)

    def _add_cycles(self, step: steps.Cycles) -> None:
        planner = self._planner
        if any(isinstance(link, chain.Phase) for link in planner.links):
            raise InputError("a resampled cycle has no use for a phase.", "Remove one of the two steps.")
        contact, planner.channels.present = planner.contact(step), planner.channels.find(step.channels)
        self._close_window(contact.channel)
        self._cycles = chain.Cycles(
            label=planner.label, contact=contact, count=step.count, points=step.points
        )
        self._window, self.rows = step.count, step.count * step.points
        self._enter_window(self._windowed)

    def _add_transform(self, step: steps.Transform) -> None:
        planner = self._planner
        if self._cycles and (planner.links or planner.channels.find(step.channels) != self._windowed):
            raise InputError(
                "it takes the cycles as they are.", "Choose and change channels ahead of `cycles`."
            )
        if not (length := self.rows or step.window) or step.window not in (None, length):
            wanted = (
                f"Give {self.rows}, as the cycles do, or leave it out."
                if self.rows
                else "Give it in samples."
            )
            raise InputError("`window` is missing or does not fit.", wanted)
        if not self._cycles:
            planner.channels.present, self._window = planner.channels.find(step.channels), length
            self._close_window()
        rate = None if self._cycles else planner.rate_hz
        self._transform = transforms.resolve(step, planner.label, length, rate)
        self._transformed = transforms.column_names(self._transform, self._windowed)
        self.rows = transforms.transform(self._transform, Node(Input((length, len(self._windowed))))).shape[0]
        self._enter_window(self._transformed)

    def _close_window(self, *others: str) -> None:
        """Ends the steps that work on single samples."""
        planner, gate = self._planner, self._recipe.gate
        if gate and self._has_steps_ahead:
            with within("[gate]"):
                others += (planner.channels.named(gate.input),)
        planner.align((*planner.channels.present, *others))
        self._before, self._windowed = planner.take_links(), planner.channels.present

    def _enter_window(self, names: Names) -> None:
        past = self._ahead.joined(self._windowed, is_rounded=True)
        self._planner.channels = Channels(names)
        self._planner.start_from(names, past)

    def _model_interface(self, model: Model) -> Interface:
        recipe, channels = self._recipe, self._planner.channels
        plain = structs.replace(recipe, gate=None, limits={})
        if not self._has_steps_ahead:
            return find_interface(model, structs.replace(plain, stream=self._streams(model, 0)), True)
        names, section = channels.present, recipe.model
        if self.rows:
            axis = self._time_axis(model, len(names))
            section = structs.replace(section, window=self.rows, time_axis=axis)
        # A fixed input that reaches the model as it is can move into the model's weights.
        kept = {n for n in names if not channels.pasts[n].is_rewritten}
        fix = {n: value for n, value in recipe.fixed_values.items() if n in kept or n not in recipe.inputs}
        inner = structs.replace(
            plain,
            inputs=names,
            outputs=recipe.outputs or names * (model.library == "none"),
            model=section,
            fix=fix,
            stream=not self.rows and self._streams(model, 0),
        )
        with within(f"after the signal steps, which give {channels.listed}"):
            return find_interface(replace(model, takes_missing=False), inner, True)

    def _time_axis(self, model: Model, width: int) -> int | None:
        """Of the model's input, which must hold the window that the steps give. None if it is flat."""
        shape = model.graph.inputs[0].shape
        long_axes, given = [axis for axis, size in enumerate(shape) if size > 1], self._recipe.model.time_axis
        times = [axis for axis in long_axes if shape[axis] == self.rows]
        axis = given if given is not None else times[0] if times else None
        others = tuple(shape[i] for i in long_axes if axis is None or i != axis % len(shape))
        by_channel = (len(self._windowed), width // len(self._windowed))
        fits = prod(shape) == self.rows * width and (
            len(others) < 2 or (axis is not None and others == by_channel)
        )
        if len(model.graph.inputs) > 1 or not fits:
            label = (self._transform or self._cycles or chain.Link(label="")).label
            raise InputError(
                f"{label}: the steps give {self.rows}×{width} as [time, channel], but the model takes "
                f"{_listed_shapes(x.shape for x in model.graph.inputs)}.",
                "Give the window, channels and scales that it was trained on.",
            )
        return axis

    def _streams(self, model: Model, window: int) -> bool:
        """Steps with a memory need each sample once, and so stream unless told otherwise."""
        needs = [label for label, step in self._steps.items() if isinstance(step, _WITH_MEMORY)]
        needs += ["`hop`"] * (self._recipe.hop > 1)
        if needs and self._recipe.stream is False and (window > 1 or self._cycles):
            raise InputError(
                f"{needs[0]} keeps a state from sample to sample, so a step cannot take a whole window.",
                "Set stream = true.",
            )
        if self._recipe.stream is None:
            return bool(needs) or window == 1 or model.stream_axis is not None
        return self._recipe.stream or window == 1

    def _input_ports(self, core: Interface, result: Chain) -> tuple[Port, ...]:
        if not self._has_steps_ahead:
            return core.inputs
        channels = structs.replace(self._recipe, scale=ScaleSection()).channels("inputs")
        fixed = [
            Fixed(i, result.constants[c.name], c)
            for i, c in enumerate(channels)
            if c.name in result.constants
        ]
        if not (free := tuple(c for c in channels if c.name not in result.constants)):
            raise InputError("all inputs are fixed.", "Leave at least one to the sensors.")
        window = 1 if self._cycles else (result.window - 1) * result.decimation + 1
        axis, before = (0, (window,)) if window > 1 else (None, ())
        shape, whole = (*before, len(free)), (*before, len(channels))
        return (Port("samples", shape, axis, whole, axis, free, tuple(fixed)),)

    def _output_ports(self, core: Interface, result: Chain) -> tuple[Port, ...]:
        def final(channel: Channel) -> Channel:
            unit = self._recipe.units.get(channel.name, "")
            return structs.replace(
                channel,
                unit=unit,
                limits=self._recipe.limits_of(channel.name),
                column=self._recipe.column_of(channel.name, "outputs"),
            )

        if not result.changes_results:
            return tuple(structs.replace(p, channels=tuple(map(final, p.channels))) for p in core.outputs)
        if any(port.window > 1 for port in core.outputs):
            raise InputError(
                "steps after the model take one value of each output, but it returns a sequence.",
                "Set last_step = true under [model].",
            )
        shape, channels = (len(result.returned),), tuple(final(Channel(name)) for name in result.returned)
        return (Port(core.outputs[0].name, shape, None, shape, None, channels),)

    def _check_names(self, outputs: tuple[Port, ...]) -> None:
        recipe, returned = self._recipe, [channel.name for port in outputs for channel in port.channels]
        for section, used, known in (
            ("units", recipe.units, [*self._ahead.pasts, *self._transformed]),
            ("limits", recipe.limits, returned),
            ("gate", [recipe.gate.input] if recipe.gate else [], list(self._ahead.pasts)),
        ):
            if unknown := [name for name in used if name not in known]:
                raise InputError(
                    f"[{section}] names {unknown[0]!r}, which is no such "
                    f"channel{closest(unknown[0], known)}.",
                    "Correct the name.",
                )


def _listed_shapes(shapes: Iterator[Shape]) -> str:
    return " and ".join(format_shape(shape[len(shape) > 1 and shape[0] == 1 :]) for shape in shapes)
