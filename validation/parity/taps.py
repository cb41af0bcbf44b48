"""Looks inside a bundle: at each layer's values, and at whether its library is what its source
compiles to.
"""

import re
from functools import partial

import numpy as np
from msgspec import structs

from onbeat.compiler.interface import Port
from onbeat.compiler.ops import Array
from onbeat.targets.c.listing import Layer, lines_of, split_step
from onbeat.targets.manifest import Manifest
from onbeat.targets.toolchain import Compiler
from onbeat.validation.bundle import Bundle
from onbeat.validation.devices import open_device

MOST_VALUES = 2**24
_TABLE = re.compile(r"static const (float|double|u?int(?:8|16|32)_t) (\w+)\[\] = \{([^}]*)\};")


def layer_values(bundle: Bundle, steps: Array) -> list[tuple[Layer, Array]]:
    """After these steps from a reset.

    The source is compiled again, with each result copied behind the outputs.
    """
    manifest = bundle.manifest
    head, step = split_step(_source(bundle), manifest.name)
    lines, tapped = list[str](), list[tuple[Layer, int]]()
    end, open_layer = manifest.interface.output_size, None
    for line, layer, is_in_loop in lines_of(step):
        if open_layer and not is_in_loop and not line.strip():
            lines.append(
                f"for (int i = 0; i < {open_layer.size}; i++) output[{end} + i] = ({open_layer.place})[i];"
            )
            tapped.append((open_layer, end))
            end, open_layer = end + open_layer.size, None
        if layer:
            open_layer = layer if layer.place and end + layer.size <= MOST_VALUES else None
        lines.append(line)
    built = Compiler(manifest.target).library(manifest.name, "", head + "\n".join(lines))
    room = Port("taps", (end,), None, (end,), None)
    own = structs.replace(
        manifest,
        stack_bytes=built.footprint.stack_bytes,
        interface=structs.replace(manifest.interface, outputs=(room,)),
    )
    with open_device(own, built.files[manifest.library_file]) as device:
        for row in steps:
            values = device.steps(row[None])[0][0]
    return [(layer, values[start : start + layer.size]) for layer, start in tapped]


def changed_layer(bundle: Bundle) -> str | None:
    """None if the library holds the source's tables. Else the first layer whose constants it lacks."""
    manifest, source = bundle.manifest, _source(bundle)
    fresh = Compiler(manifest.target).library(manifest.name, "", source).files[manifest.library_file]
    if fresh == (shipped := bundle.library):
        return None
    head, step = split_step(source, manifest.name)
    tables = {found[2]: _bytes_of(found[1], found[3]) for found in _TABLE.finditer(head)}
    # A compiler may fold a small table into its code, so only those count that it keeps.
    lacking = {name for name, content in tables.items() if content in fresh and content not in shipped}
    name = ""
    for line, layer, _ in lines_of(step):
        name = layer.name if layer else name
        if lacking.intersection(re.findall(r"\w+", line)):
            return name
    return "" if _same_compiler(manifest) else None


def _same_compiler(manifest: Manifest) -> bool:
    return manifest.compiler == Compiler(manifest.target).version


def _bytes_of(c_type: str, items: str) -> bytes:
    texts = items.replace("OB_INFINITY", "inf").replace("OB_NAN", "nan").split(",")
    if c_type in ("float", "double"):
        values = [float(re.sub(r"(?<=\d)f", "", text)) for text in texts]
        return np.array(values, "<f4" if c_type == "float" else "<f8").tobytes()
    return (
        np.array(list(map(partial(int, base=0), (text.strip().rstrip("u") for text in texts))))
        .astype(c_type[:-2])
        .tobytes()
    )


def _source(bundle: Bundle) -> str:
    return bundle.read(f"{bundle.manifest.name}.c").decode()
