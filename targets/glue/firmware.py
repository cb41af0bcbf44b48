"""Makes a Cortex-M bundle a library for Arduino and PlatformIO, and adds the test firmware."""

import json

from onbeat.profiles import Profile

from .templates import fill

_VERSION = "1.0.0"


def firmware_files(name: str, profile: Profile) -> dict[str, str]:
    """Arduino compiles the C files at the top of a library, and leaves `extras` alone."""
    assert profile.microcontroller
    about = f"The model {name}, compiled by onbeat."
    return {
        "library.properties": _for_arduino(name, about),
        "library.json": _for_platformio(name, about),
        f"{name}_serve.h": fill("serve.h", name),
        "examples/serve/serve.ino": fill("sketch.ino", name),
        "extras/qemu.c": fill("qemu.c", name),
        "extras/qemu.ld": fill(
            "qemu.ld",
            name,
            constants=f"{profile.microcontroller.qemu_board.constants_address:#x}",
            sections=f"{profile.flash_section} {profile.ram_section}",
        ),
    }


def _for_arduino(name: str, about: str) -> str:
    properties = {
        "name": name,
        "version": _VERSION,
        "author": "onbeat",
        "maintainer": "onbeat",
        "sentence": about,
        "paragraph": "",
        "category": "Data Processing",
        "url": "",
        "architectures": "*",
        "includes": f"{name}.h",
    }
    return "".join(f"{key}={text}\n" for key, text in properties.items())


def _for_platformio(name: str, about: str) -> str:
    build = {
        "srcDir": ".",
        "includeDir": ".",
        "srcFilter": [f"+<{name}.c>"],
        "flags": ["-O2"],
        "unflags": ["-Os"],
    }
    library = {"name": name, "version": _VERSION, "description": about, "build": build}
    return json.dumps(library, indent=2) + "\n"
