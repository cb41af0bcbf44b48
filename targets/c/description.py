"""The comment at the top of a bundle's header."""

from onbeat.compiler import ops
from onbeat.compiler.program import Program

from .code import comment_text


def describe(program: Program) -> str:
    interface = program.interface
    source = "a model of " * (program.model.library != "none") + program.model.description
    lines = [f"{program.name}: compiled by onbeat from {source}.", ""]
    if chain := interface.chain:
        lines += [f"It includes {len(program.recipe.signal)} signal steps."] * bool(program.recipe.signal)
        due = "stride" if chain.cycles else f"{chain.period} steps"
        lines += [
            f"A new result comes once in {'a ' * bool(chain.cycles)}{due}; between them it is held."
        ] * chain.holds
        lines += [
            "Its work is spread over those steps, so it is of the window one hop earlier."
        ] * chain.spread
    if interface.stream and interface.window > 1:
        lines.append(
            f"A step takes one sample, and returns the model's result on the last {interface.window}."
        )
    if interface.stateful:
        lines.append("The model carries its state from each step to the next.")
    lines += [f"{f.channel.name} is fixed to {f.value:g}." for port in interface.inputs for f in port.fixed]
    if program.recipe.rate_hz:
        lines.append(f"It is meant to run at {program.recipe.rate_hz:g} Hz.")
    for side, ports in (("Input", interface.inputs), ("Output", interface.outputs)):
        for port in ports:
            one_sample = side == "Input" and interface.stream
            layout = "" if one_sample or port.time_axis is None else f", with time on axis {port.time_axis}"
            lines.append(
                f"{side} {port.name}: {port.width if one_sample else ops.format_shape(port.shape)}{layout}"
            )
            lines += [f"  {i}: {c.name}" + f" [{c.unit}]" * bool(c.unit) for i, c in enumerate(port.channels)]
    return "\n * ".join(map(comment_text, lines)).replace(" * \n", " *\n")
