"""The cycles that a run of instructions takes on each core, with all that it reads in a cache."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Pipeline:
    """`costs` gives each kind of instruction its unit, how long it holds that, and when its result is ready.

    A load or store holds its unit that long for each word, and `access` cycles more.
    """

    width: int  # instructions in a cycle
    costs: dict[str, tuple[str, float, float]]
    margin: float  # by which a verdict multiplies the estimate
    access: float = 0
    jump: float = 0  # for a taken branch
    surprise: float = 0  # for a mispredicted one
    window: int = 0  # instructions in flight, where they run out of order
    line_fill: float = 0  # on top of the wait states
    near_cache_bytes: int = 0  # a first level ahead of the profile's
    near_miss: float = 0


def _single_issue(**cycles: float) -> dict[str, tuple[str, float, float]]:
    kinds = dict.fromkeys(("plain", "multiply", "packed", "load", "store", "branch"), 1.0) | cycles
    # The next instruction waits a cycle if it reads a floating-point result.
    return {kind: ("core", busy, busy + kind.startswith("float")) for kind, busy in kinds.items()}


def _application_core(pipes: int, loads: int, fma: float) -> dict[str, tuple[str, float, float]]:
    return {
        "plain": ("integer", 0.5, 1),
        "packed": ("integer", 0.5, 1),
        "branch": ("branch", 1, 1),
        "multiply": ("multiplier", 1, 3),
        "divide": ("multiplier", 12, 12),
        "load": ("memory", 1 / loads, 5),
        "store": ("memory", 1, 1),
        "float": ("vector", 1 / pipes, fma),
        "float_fused": ("vector", 1 / pipes, fma),
        "float_divide": ("vector", 28 / pipes, 32 / pipes),
    }


_M4 = Pipeline(1, _single_issue(divide=12, float=1, float_fused=3, float_divide=14), 1.4, access=1, jump=2)
_M7_COSTS = {
    "plain": ("integer", 0.5, 1.0),
    "packed": ("shifter", 1, 2),
    "branch": ("branch", 1, 1),
    "multiply": ("multiplier", 1, 2),
    "divide": ("multiplier", 10, 10),
    "load": ("memory", 0.5, 2),
    "store": ("memory", 0.5, 1),
    "float": ("fpu", 1, 3),
    "float_fused": ("fpu", 1, 6),
    "float_divide": ("fpu", 16, 16),
}
_A57 = Pipeline(
    3, _application_core(1, 1, 5), 2, surprise=15, window=128, near_cache_bytes=2**15, near_miss=8
)
_A76 = Pipeline(
    4, _application_core(2, 2, 4), 2, surprise=11, window=128, near_cache_bytes=2**16, near_miss=4
)

PIPELINES = {
    "cortex-m0plus": Pipeline(1, _single_issue(), 1.4, access=1, jump=1),
    "cortex-m4": _M4,
    "cortex-m33": _M4,
    "cortex-m7": Pipeline(2, _M7_COSTS, 1.4, surprise=6, line_fill=12),
    "cortex-a57": _A57,
    "cortex-a72": _A57,
    "cortex-a76": _A76,
    "cortex-a78ae": _A76,
    "carmel": replace(_A76, width=3, near_miss=8),  # NVIDIA publishes no timings
}

_KINDS = {
    "load": r"v?ld|v?pop",
    "store": r"v?st|v?push",
    "float_divide": r"[vf](div|sqrt)",
    "float_fused": r"vf?n?m[las]{1,2}\w*\.f|fml[as]|fn?m(add|sub)",
    "float": r"[vf]",
    "divide": r"[su]div",
    "multiply": r"[su]?m(ul|la|ls|add|sub|ua|us|m)",
    "packed": r"[su]xt\w*16|pkh|[su]sat|[suq]+(add|sub)(8|16)",
    "branch": r"b(?!ic|if|it|f|sl)|ret|cbn?z|tbn?z|tb[bh]",
}


@dataclass(frozen=True)
class _Instruction:
    kind: str
    reads: list[str]
    writes: list[str]
    words: int  # that it loads or stores
    may_overlap: bool  # with the load before it


def block_cycles(pipeline: Pipeline, decoded: Sequence[Any]) -> tuple[float, float]:
    """Of capstone's instructions: on the first pass, and on each further pass of a loop."""
    block = list(map(_classify, decoded))
    once, twice = _passes(pipeline, block)
    if not pipeline.window:
        return once, twice - once
    busy = defaultdict(float, issue=len(block) / pipeline.width)
    for instruction in block:
        unit, cycles, _ = pipeline.costs[instruction.kind]
        busy[unit] += cycles * instruction.words
    # A short block's chain of results overlaps with its neighbours'.
    cycles = max(*busy.values(), once * min(1, len(block) / pipeline.window))
    return cycles, max(cycles, twice - once)


def _passes(pipeline: Pipeline, block: list[_Instruction]) -> Iterator[float]:
    """When each of two passes ends. Out of order, only the results hold an instruction back."""
    ready: dict[str, float] = defaultdict(float)  # of registers and units
    issue = end = 0.0
    for _ in range(2):
        after_load = False
        for instruction in block:
            unit, busy, latency = pipeline.costs.get(instruction.kind, pipeline.costs["plain"])
            start = max((ready[register] for register in instruction.reads), default=0)
            if not pipeline.window:
                start = max(start, issue, ready[unit])
                busy *= instruction.words
                if instruction.kind in ("load", "store") and not (after_load and instruction.may_overlap):
                    busy += pipeline.access
                after_load = instruction.kind == "load" and instruction.may_overlap
                ready[unit] = start + busy
                # An instruction of several words lets no other start beside it.
                issue = start + (busy if pipeline.width == 1 or instruction.words > 1 else 1 / pipeline.width)
            for register in instruction.writes:
                is_address = instruction.kind in ("load", "store") and register in instruction.reads
                # Out of order, the address moves on without waiting for the value that is stored.
                moved = (ready[register] if pipeline.window else start) + 1
                ready[register] = moved if is_address else start + latency
            end = max(end, start + latency) if pipeline.window else issue
        yield end


def _classify(decoded: Any) -> _Instruction:
    name, operands = decoded.mnemonic, decoded.op_str
    kind = next((kind for kind, pattern in _KINDS.items() if re.match(pattern, name)), "plain")
    if kind not in ("load", "store") and re.match(r"v\d+\.", operands) and not kind.startswith("float"):
        kind = "float"  # NEON's integer instructions share those pipes
    reads, writes = ([decoded.reg_name(r) for r in registers] for registers in decoded.regs_access())
    is_aarch64 = decoded._cs.arch == 1
    if is_aarch64:  # a register has a name for each width
        reads, writes = (
            [re.sub("^[wx]", "x", re.sub(r"^[bhsdq](?=\d)", "v", r)) for r in rs] for rs in (reads, writes)
        )
        # Capstone takes the first operand of a comparison as written, and that of these moves as read.
        if name in ("cmp", "cmn", "tst"):
            reads, writes = reads + [r for r in writes if r != "nzcv"], ["nzcv"]
        elif name in ("fmov", "movi", "mvni") and "#" in operands:
            reads = []
    words = 1
    if kind in ("load", "store"):
        moved = re.search(r"\{.*\}|^[^\[]*", operands[max(0, operands.find("{")) :])
        registers = re.findall(r"[a-z]\w*(?:\.\w+)?", moved[0] if moved else "")
        words = sum(2 if not is_aarch64 and register.startswith("d") else 1 for register in registers) or 1
    return _Instruction(kind, reads, writes, words, words == 1 and not name.startswith(("v", "ldm", "p")))
