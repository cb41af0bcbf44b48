"""What a bundle holds beside its code, to join a build system, Python, or the Open-Source Leg."""

import json
import keyword
import re
from collections.abc import Sequence
from importlib.resources import files
from string import Template

from onbeat.compiler.interface import Interface, Port
from onbeat.profiles import Profile
from onbeat.targets.c.emit import CSource
from onbeat.targets.toolchain import library_file

_C_WORDS = frozenset(
    "auto bool case char const default do double enum extern float goto inline int linux long register "
    "restrict short signed sizeof static struct switch typedef union unix unsigned void volatile "
    "NULL flags".split()
)


def glue_files(name: str, interface: Interface, profile: Profile, code: CSource) -> dict[str, str]:
    linkage, flags = "STATIC" if profile.is_bare_metal else "SHARED", " ".join(profile.compiler_flags)
    cmake = fill("CMakeLists.txt", name, linkage=linkage, flags=flags, library=library_file(name, profile))
    own = _for_firmware(name, profile) if profile.is_bare_metal else _for_linux(name, interface, code)
    return {"CMakeLists.txt": cmake} | own


def fill(template: str, name: str, **values: object) -> str:
    text = (files(__package__) / f"{template}.in").read_text()
    return Template(text).substitute(values, name=name, NAME=name.upper())


def qemu_machine(profile: Profile) -> str:
    """The Cortex-M7 there also runs an M33's code, and the M3 an M0+'s."""
    return {"cortex-m0plus": "mps2-an385", "cortex-m4": "mps2-an386"}.get(profile.core, "mps2-an500")


def _for_firmware(name: str, profile: Profile) -> dict[str, str]:
    """The bundle is the library. Arduino compiles the C files at its top, and leaves `extras` alone."""
    about = f"The model {name}, compiled by onbeat."
    arduino = {
        "name": name,
        "version": "1.0.0",
        "author": "onbeat",
        "maintainer": "onbeat",
        "sentence": about,
    }
    arduino |= {"paragraph": "", "category": "Data Processing", "url": "", "architectures": "*"}
    platformio = {
        "name": name,
        "version": "1.0.0",
        "description": about,
        "build": {
            "srcDir": ".",
            "includeDir": ".",
            "srcFilter": [f"+<{name}.c>"],
            "flags": ["-O2"],
            "unflags": ["-Os"],
        },
    }
    constants = "0x60000000" if qemu_machine(profile) == "mps2-an500" else "0x21000000"
    return {
        "library.properties": "".join(f"{key}={text}\n" for key, text in arduino.items())
        + f"includes={name}.h\n",
        "library.json": json.dumps(platformio, indent=2) + "\n",
        f"{name}_serve.h": fill("serve.h", name),
        "examples/serve/serve.ino": fill("sketch.ino", name),
        "extras/qemu.c": fill("qemu.c", name),
        "extras/qemu.ld": fill(
            "qemu.ld", name, constants=constants, sections=profile.flash_section + " " + profile.ram_section
        ),
    }


def _for_linux(name: str, interface: Interface, code: CSource) -> dict[str, str]:
    whole = [] if interface.stream or len(interface.inputs) > 1 else [interface.inputs[0].shape]
    setters = [
        fill("module_setter.py", name, side=side, count=len(getattr(interface.core, f"{side}_channels")))
        for side in interface.settable
    ]
    module = fill(
        "module.py",
        name,
        inputs=interface.input_size,
        outputs=interface.output_size,
        window=interface.window,
        input_names=ascii(tuple(c.name for port in interface.inputs for c in port.channels)),
        output_names=ascii(tuple(c.name for port in interface.outputs for c in port.channels)),
        shapes=[tuple(n for n in shape if n != 1) for shape in [(interface.input_size,), *whole]],
        hash=code.hash,
        state_bytes=code.state_bytes,
        setters="".join(setters).rstrip(),
    )
    sides = {
        "input": _fields(interface.inputs, interface.stream),
        "output": _fields(interface.outputs, False),
    }
    in_c = {
        f"{side}_fields": "\n".join(f"    float {field}{f'[{n}]' * (n > 1)};" for field, n in fields.items())
        for side, fields in sides.items()
    }
    in_python = {
        f"{side}_fields": "\n".join(
            f'    ("{field}", ctypes.c_float{f" * {n}" * (n > 1)}),' for field, n in fields.items()
        )
        for side, fields in sides.items()
    } | {f"first_{side}": next(iter(fields)) for side, fields in sides.items()}
    return {
        f"{name}.py": module,
        f"{name}_osl.c": fill("osl.c", name, **in_c),
        f"{name}_osl.py": fill("osl.py", name, **in_python),
    }


def _fields(ports: Sequence[Port], one_sample: bool) -> dict[str, int]:
    """A name and a count for each channel or, where those have no names or form a window, for each port."""
    fields: dict[str, int] = {}
    for port in ports:
        by_channel = port.channels and (one_sample or port.window == 1)
        whole = (port.name, port.width if one_sample else port.size)
        for given, count in [(c.name, 1) for c in port.channels] if by_channel else [whole]:
            field = identifier(given)
            while field in fields or field in _C_WORDS or keyword.iskeyword(field):
                field += "_"
            fields[field] = count
    return fields


def identifier(name: str) -> str:
    plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
    return plain if plain[:1].isalpha() else f"x{plain}"
