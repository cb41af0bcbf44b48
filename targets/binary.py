"""Reads sizes, the deepest stack and the loaded bytes from a linked binary."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from io import BytesIO
from typing import Any

from onbeat.compiler.errors import CannotRunError
from onbeat.profiles import Profile

_RED_ZONE = 128
_CALL_OVERHEAD = 8 + 64  # a return address, and the most that aligning a frame for AVX-512 can skip
_ALLOCATED, _WRITABLE = 2, 1  # flags of a section
LIBRARY_BASE = 0x10000000  # where an image of a shared library lies


@dataclass(frozen=True)
class Footprint:
    flash_bytes: int
    stack_bytes: int
    static_ram_bytes: int = 0  # variables, and all that the board copies to RAM


@dataclass(frozen=True)
class Image:
    """A binary as it lies in memory."""

    start: int
    content: bytes
    symbols: dict[str, int]
    sections: dict[str, range]


def measure_library(content: bytes, frames: list[int]) -> Footprint:
    elf = _elf(content)
    # Nothing recurses, so all frames together bound the deepest chain of calls.
    stack = sum(frame + _CALL_OVERHEAD for frame in [*frames, *_frames(elf).values()] if frame > 8)
    return Footprint(sum(s["sh_size"] for s in _stored(elf)), stack + _RED_ZONE + _CALL_OVERHEAD)


def measure_firmware(content: bytes, frames: Sequence[tuple[str, int]], profile: Profile) -> Footprint:
    """`frames` are those that GCC reported; clang's are in the binary."""
    elf = _elf(content)
    in_ram = [
        s["sh_size"]
        for s in elf.iter_sections()
        if s["sh_flags"] & _ALLOCATED
        and (s["sh_flags"] & _WRITABLE or s.name == ".ram" or (profile.flash_section and s.name != ".flash"))
    ]
    return Footprint(sum(s["sh_size"] for s in _stored(elf)), _deepest_stack(elf, frames), sum(in_ram))


def needs_helpers(content: bytes) -> bool:
    """Whether an object, or an archive of one, calls for arithmetic that its core lacks."""
    symbols = _elf(content[content.find(b"\x7fELF") :]).get_section_by_name(".symtab").iter_symbols()
    return any(symbol.name and symbol["st_shndx"] == "SHN_UNDEF" for symbol in symbols)


def load_image(content: bytes) -> Image:
    elf = _elf(content)
    base = LIBRARY_BASE * (elf["e_type"] == "ET_DYN")
    stored = _stored(elf)
    sections = {s.name: range(base + s["sh_addr"], base + s["sh_addr"] + s["sh_size"]) for s in stored}
    start = min(place.start for place in sections.values()) // 4096 * 4096
    memory = bytearray(max(place.stop for place in sections.values()) - start)

    def put(address: int, data: bytes) -> None:
        memory[address - start : address - start + len(data)] = data

    for section in stored:
        put(base + section["sh_addr"], section.data())
    symbols = list(elf.get_section_by_name(".dynsym" if base else ".symtab").iter_symbols())
    for entry in (entry for s in stored if s["sh_type"] == "SHT_RELA" for entry in s.iter_relocations()):
        symbol = symbols[entry["r_info_sym"]]
        if symbol.name and symbol["st_shndx"] == "SHN_UNDEF":
            raise CannotRunError(f"the library calls {symbol.name}, which it lacks.", "Build without --cc.")
        put(base + entry["r_offset"], (base + symbol["st_value"] + entry["r_addend"]).to_bytes(8, "little"))
    return Image(start, bytes(memory), {s.name: base + s["st_value"] for s in symbols}, sections)


def _elf(content: bytes) -> Any:
    from elftools.elf.elffile import ELFFile

    return ELFFile(BytesIO(content))


def _stored(elf: Any) -> list[Any]:
    loaded = (s for s in elf.iter_sections() if s["sh_flags"] & _ALLOCATED and s["sh_size"])
    return [section for section in loaded if section["sh_type"] != "SHT_NOBITS"]


def _frames(elf: Any) -> dict[int, int]:
    """The stack that each function takes, by its address."""
    from elftools.common.construct_utils import ULEB128

    frames = {}
    if section := elf.get_section_by_name(".stack_sizes"):
        entries = BytesIO(section.data())
        while address := entries.read(elf.elfclass // 8):
            frames[int.from_bytes(address, "little") & ~1] = ULEB128("size").parse_stream(entries)
    return frames


def _deepest_stack(elf: Any, reported: Sequence[tuple[str, int]]) -> int:
    """Over all chains of calls. A helper's frame, which no compiler reports, is read from its pushes."""
    import capstone

    reader = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)
    reader.skipdata = True
    text, frames = elf.get_section_by_name(".text"), _frames(elf)
    code, symbols = text.data(), elf.get_section_by_name(".symtab").iter_symbols()
    functions = {
        s["st_value"] & ~1: s for s in symbols if s["st_info"]["type"] == "STT_FUNC" and s["st_size"]
    }

    @cache
    def deepest(address: int) -> int:
        symbol, pushed, calls = functions[address], 0, [0]
        body = code[address - text["sh_addr"] :][: symbol["st_size"]]
        for _, _, name, operands in reader.disasm_lite(body, address):
            number = (
                int(operands.rpartition("#")[2], 0)
                if operands.rpartition("#")[2].isalnum() and "#" in operands
                else 0
            )
            if name.startswith(("push", "vpush")):
                pushed += (operands.count(",") + 1) * (8 if operands.startswith("{d") else 4)
            elif name.startswith("sub") and operands.startswith("sp,"):
                pushed += number
            elif name.startswith("str") and operands.endswith(("[sp, #-0x4]!", "[sp, #-4]!")):
                pushed += 4
            elif name.startswith("b") and number in functions and number != address:
                calls.append(deepest(number))
        own = [size for name, size in reported if name.partition(".")[0] == symbol.name.partition(".")[0]]
        return frames.get(address, max(own, default=pushed)) + max(calls)

    return max(map(deepest, functions))
