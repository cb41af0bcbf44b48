"""What a heavy model needs on one target: its work spread over the hop, and its scalogram in tiles."""

from onbeat.compiler.passes.tile import tile
from onbeat.compiler.program import Program
from onbeat.compiler.signal.approximate import exact_bank
from onbeat.profiles import Profile
from onbeat.targets.c.code import VECTOR_UNITS

from .cost import cycles_of, period_cycles

HEAVY = 0.4  # of a tick, which leaves room for the estimate's margin and its error
PIECES_IN_A_SLICE = 3


def spread_if_heavy(program: Program, profile: Profile) -> Program:
    rate = program.recipe.rate_hz
    if program.recipe.spread is not None or not rate or program.cannot_spread:
        return program
    is_heavy = cycles_of(program.graph, profile) > HEAVY * period_cycles(profile, rate)
    return program.spread() if is_heavy else program


def tiled_if_large(program: Program, profile: Profile) -> Program:
    if (bank := exact_bank(program.windowed)) is None:
        return program
    most = program.windowed.multiplies / (PIECES_IN_A_SLICE * program.interface.spread_over)
    is_large = (
        profile.is_bare_metal
        and 4 * bank.size > profile.ram_bytes / 4
        and bank not in program.windowed.outputs
    )
    if program.interface.spread_over == 1 and not is_large:
        return program
    return program.on_graph(tile(program.windowed, VECTOR_UNITS[profile.kernels].lanes, most))
