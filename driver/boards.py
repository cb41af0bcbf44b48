"""How a model would do on each board: from one real build for each kind of core, run in the emulator."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from msgspec import Struct

from onbeat.compiler.program import Program
from onbeat.driver.stages.assemble import describe
from onbeat.profiles import Profile, builtin_profiles
from onbeat.targets.c.emit import emit
from onbeat.targets.package import Package, excess, package
from onbeat.targets.scheduling.fit import spread_if_heavy, tiled_if_large
from onbeat.validation.data.synthetic import synthetic_data
from onbeat.validation.devices.emulator import Emulator, rough_instructions
from onbeat.validation.timing.latency import DEFAULT_RATE_HZ, Job
from onbeat.validation.timing.profiling import estimate

INSTRUCTIONS = 2e5  # to emulate for each board, though at least one tick
HOPELESS = 2  # budgets, past which a tick is not emulated


class BoardFit(Struct, frozen=True):
    """The times are estimates. They are None where the model does not fit, or is far too slow."""

    board: str
    lacks: list[str]  # "flash" or "RAM"
    flash_bytes: int
    ram_bytes: int
    budget_us: float
    typical_us: float | None = None
    worst_us: float | None = None  # with the margin
    on_time: bool = False


def fit_boards(program: Program) -> list[BoardFit]:
    boards = sorted(
        (p for p in builtin_profiles().values() if p.core), key=lambda p: (p.machine != "arm", p.clock_mhz)
    )
    programs = {board.name: tiled_if_large(spread_if_heavy(program, board), board) for board in boards}

    def form(board: Profile) -> tuple[str, str]:
        """A program that was fitted to its board is that board's alone."""
        return board.kernels, board.name * (programs[board.name] is not program)

    def kind(board: Profile) -> tuple[str, ...]:
        return *form(board), *_kind(board)

    data, codes = synthetic_data(program), {kind(board): board for board in boards}
    sizes = {key: emit(programs[b.name], b) for key, b in {form(b): b for b in boards}.items()}

    def lacks(board: Profile) -> list[str]:
        return excess(sizes[form(board)].table_bytes, sizes[form(board)].state_bytes, board)

    # A build that fits no board of its kind by its tables alone is not worth compiling.
    worth = [key for key in codes if any(kind(b) == key and not lacks(b) for b in boards)]
    with ThreadPoolExecutor() as pool:
        packages = dict(
            zip(
                worth,
                pool.map(lambda key: package(programs[codes[key].name], codes[key]), worth),
                strict=True,
            )
        )

    def fit(board: Profile, built: Package | None) -> BoardFit:
        budget = 1e6 / (program.recipe.rate_hz or DEFAULT_RATE_HZ)
        if built is None:
            code = sizes[form(board)]
            return BoardFit(board.name, lacks(board), code.table_bytes, code.state_bytes, budget)
        needs = built.footprint.flash_bytes, built.ram_bytes
        facts = board.name, excess(*needs, board), *needs, budget
        manifest = describe(programs[board.name], board, built, Path(), "c")
        fewest_cycles = rough_instructions(manifest) / (3 if board.is_bare_metal else 24)
        if facts[1] or fewest_cycles / board.clock_mhz > HOPELESS * budget:
            return BoardFit(*facts)
        emulator = Emulator(manifest, built.files[manifest.library_file])
        report = estimate(emulator, Job.of(manifest, data, None, None, None), INSTRUCTIONS)
        return BoardFit(*facts, report.back_to_back.median_us, report.worst_us, report.passed)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda board: fit(board, packages.get(kind(board))), boards))


def _kind(board: Profile) -> tuple[str, ...]:
    """Boards of one kind run the same code."""
    return board.triple, board.core * board.is_bare_metal, board.flash_section, *board.compiler_flags
