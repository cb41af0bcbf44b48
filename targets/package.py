"""The files of a bundle that come from the program alone, and whether they fit the board."""

from dataclasses import dataclass

from onbeat.compiler.errors import DoesNotFitError, InputError
from onbeat.compiler.ops import Forest, KernelMachine
from onbeat.compiler.program import Program
from onbeat.profiles import Profile, builtin_profiles
from onbeat.targets.c.emit import emit

from .binary import Footprint, needs_helpers
from .glue import glue_files, qemu_machine
from .manifest import Manifest, Runtime, Tensors
from .toolchain import Compiler, library_file


@dataclass(frozen=True)
class Package:
    files: dict[str, bytes]
    made_by: str
    footprint: Footprint
    state_bytes: int
    code_hash: str = ""
    tensors: Tensors | None = None

    @property
    def ram_bytes(self) -> int:
        return self.state_bytes + self.footprint.stack_bytes + self.footprint.static_ram_bytes


def package(program: Program, profile: Profile, runtime: Runtime = "c", cc: str | None = None) -> Package:
    if runtime != "c":
        from .runtimes import export

        files, made_by, tensors = export(program, profile, runtime)
        state_bytes = 4 * sum(state.size for state in tensors.states)
        return Package(
            files, made_by, Footprint(len(next(iter(files.values()))), 0), state_bytes, "", tensors
        )
    name, code, compiler = program.name, emit(program, profile), Compiler(profile, cc)
    glue = glue_files(name, program.interface, profile, code)
    wrappers = {f"lib{name}_osl.so": glue[f"{name}_osl.c"]} if f"{name}_osl.c" in glue else {}
    library = compiler.library(name, code.header, code.source, wrappers)
    texts = {f"{name}.h": code.header, f"{name}.c": code.source} | glue
    files = {file: text.encode() for file, text in texts.items()} | library.files
    return Package(files, compiler.version, library.footprint, code.state_bytes, code.hash)


def excess(flash_bytes: int, ram_bytes: int, profile: Profile) -> list[str]:
    """Which of "flash" and "RAM" the board has too little of."""
    needs = {"flash": (flash_bytes, profile.flash_bytes), "RAM": (ram_bytes, profile.ram_bytes)}
    return [kind for kind, (needed, present) in needs.items() if profile.core and needed > present]


def check_fit(program: Program, profile: Profile, built: Package) -> None:
    flash, ram = built.footprint.flash_bytes, built.ram_bytes
    if not (lacking := excess(flash, ram, profile)):
        return
    copied = f", {built.footprint.static_ram_bytes:,} B copied from flash" * bool(profile.flash_section)
    ops, ways = [node.op for node in program.graph.nodes], []
    if "RAM" in lacking and program.streaming and not program.interface.stream:
        ways += ["build with --stream"] * (program.streaming.mode != "recomputed")
    if "RAM" in lacking and any(port.window > 1 for port in program.interface.outputs):
        ways.append("keep only the newest output with --last-step")
    if any(isinstance(op, KernelMachine) and op.variance for op in ops):
        ways.append("leave out --std")
    if any(isinstance(op, Forest) for op in ops):
        ways.append("fix the inputs that are constant for one wearer with --fix")
    if not program.recipe.is_reduced:
        ways.append("quantise it with --precision auto and --data")
    elif program.recipe.precision == "auto":
        ways.append("allow a larger --max-error")
    ways.append("train a smaller model" if "flash" in lacking else "use a shorter window or narrower layers")
    roomier = [name for name, p in builtin_profiles().items() if p.core and not excess(flash, ram, p)]
    ways += [f"choose a board with room ({', '.join(roomier)})"] * bool(roomier)
    raise DoesNotFitError(
        f"{program.name} does not fit the {' and '.join(lacking)} of {profile.name}.\n"
        f"Flash: {flash:,} of {profile.flash_bytes:,} B. RAM: {ram:,} of {profile.ram_bytes:,} B "
        f"({built.state_bytes:,} B of state, {built.footprint.stack_bytes:,} B of stack{copied}).",
        f"What would help: {'; '.join(ways)}.",
    )


def qemu_firmware(manifest: Manifest, files: dict[str, bytes]) -> tuple[bytes, str]:
    """The test firmware around the shipped archive, and the QEMU machine that runs it."""
    name, target = manifest.name, manifest.target
    if not target.is_bare_metal or manifest.runtime != "c":
        raise InputError(f"{name} is not a C bundle for a Cortex-M.", "Build it with such a --target.")
    inputs = {file: files[file] for file in (f"{name}.h", f"{name}_serve.h", library_file(name, target))}
    inputs |= {"_qemu.c": files["extras/qemu.c"], "_qemu.ld": files["extras/qemu.ld"]}
    helpers = needs_helpers(files[library_file(name, target)]) or target.core == "cortex-m0plus"
    options = ["-Wl,-T,_qemu.ld", "-Wl,-e,start", *["-nostdlib"] * (not helpers)]
    return Compiler(target).link(inputs, *options), qemu_machine(target)
