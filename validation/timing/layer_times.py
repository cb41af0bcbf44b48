"""Where a step's time goes. The bundle's source is compiled again, with a mark ahead of each layer.

Marks keep the compiler from mixing neighbouring layers, so no verdict rests on this build.
"""

import numpy as np
from msgspec import structs

from onbeat.compiler.ops import Array
from onbeat.targets.c.listing import lines_of, split_step
from onbeat.targets.manifest import Manifest
from onbeat.targets.toolchain import Compiler
from onbeat.validation.bundle import Bundle
from onbeat.validation.devices import EMULATOR, split_place
from onbeat.validation.devices.emulator import Emulator
from onbeat.validation.devices.host import Runner, pointer

from .latency import Job, LatencyReport, LayerTime

SMALL = 64  # values in a result; such operations of one layer share a mark
EMULATED_INSTRUCTIONS, TIMED_US = 1e6, 3e5
_MARK = """
#if defined(OB_COUNT_TIME)
static uint64_t ob_marked[{count}][2], ob_marked_at;
static int ob_marked_layer;
void {name}_take_marks(uint64_t *totals)
{{
    for (int i = 0; i < 2 * {count}; i++) {{
        totals[i] = ob_marked[i / 2][i % 2];
        ob_marked[i / 2][i % 2] = 0;
    }}
}}
#endif
__attribute__((noinline, used)) void {name}_mark(int layer)
{{
    __asm__ volatile("" : : "r"(layer) : "memory");
#if defined(OB_COUNT_TIME)
    uint64_t now;
#if defined(__x86_64__)
    __builtin_ia32_lfence();
    now = __builtin_ia32_rdtsc();
#else
    __asm__ volatile("isb\\nmrs %0, cntvct_el0" : "=r"(now));
#endif
    ob_marked[ob_marked_layer][0] += now - ob_marked_at;
    ob_marked[ob_marked_layer = layer][1]++;
    ob_marked_at = now;
#endif
}}
static void ob_mark(int layer) __attribute__((alias("{name}_mark")));
"""


def can_mark(manifest: Manifest, where: str | None) -> bool:
    return manifest.runtime == "c" and split_place(manifest, where)[0] in ("host", EMULATOR)


def layer_times(bundle: Bundle, job: Job, report: LatencyReport, cc: str | None) -> list[LayerTime]:
    """Each layer's time in a step that runs it."""
    manifest, is_emulated = bundle.manifest, report.kind == "estimated"
    name, source = manifest.name, bundle.read(f"{manifest.name}.c").decode()
    marked, layers = _with_marks(source, name)
    built = Compiler(manifest.target, None if is_emulated else cc).library(
        name, "", "#define OB_COUNT_TIME\n" * (not is_emulated) + marked
    )
    own = structs.replace(manifest, stack_bytes=built.footprint.stack_bytes)
    library, count = built.files[manifest.library_file], len(layers)
    spread = manifest.interface.spread_over
    if is_emulated:
        emulator = Emulator(own, library)
        emulator.steps(job.rows[: job.lead_in])
        rows = job.rows_from(job.lead_in, max(200, spread))
        totals = emulator.count_between_marks(rows, count + 2, EMULATED_INSTRUCTIONS)
        runs, instructions, cycles = totals[2:].T
        times = cycles / np.maximum(runs, 1) / manifest.target.clock_mhz
    else:
        runs, times = _on_this_machine(Runner(own, library), job, report, count)
        instructions = np.zeros(count)
    if spread > 1:  # a layer may take many slices, so give the mean step's time
        times, runs = times * runs / runs.max(), np.full(count, runs.max())
    shares, each = times / (times.sum() or 1), np.round(instructions / np.maximum(runs, 1)).astype(int)
    figures = zip(layers, times.tolist(), shares.tolist(), each.tolist(), strict=True)
    return [LayerTime(*layer, time, share, counted or None) for layer, time, share, counted in figures]


def _on_this_machine(runner: Runner, job: Job, report: LatencyReport, count: int) -> tuple[Array, Array]:
    """The counter's rate is unknown, so the marks only share out the time of the shipped build."""
    totals, rounds = np.zeros((count + 2, 2), np.uint64), []
    runner.steps(job.rows[: job.lead_in])
    steps = int(
        np.clip(TIMED_US / 5 / report.back_to_back_mean_us, job.fewest_ticks, max(2000, job.fewest_ticks))
    )
    for _ in range(6):
        runner.steps(job.rows_from(job.lead_in, steps))
        runner.function("take_marks")(pointer(totals))
        rounds.append(totals[:, 0] / np.maximum(totals[:, 1], 1))
    _, mark, *ticks = np.median(rounds[1:], axis=0)
    runs, own = totals[2:, 1].astype(float), np.maximum(np.array(ticks) - mark, 0)
    return runs, own * report.back_to_back_mean_us * steps / ((own @ runs) or 1)


def _with_marks(source: str, name: str) -> tuple[str, list[tuple[str, str]]]:
    """Mark 0 is outside the step, mark 1 is empty and so shows a mark's own cost, and the layers follow."""
    head, step = split_step(source, name)
    lines, layers, was_small = list[str](), list[tuple[str, str]](), False
    for line, layer, _ in lines_of(step):
        if layer:
            is_small = 0 < layer.size <= SMALL and "->" not in layer.operation
            if is_small and was_small and layers[-1][0] == layer.name:
                layers[-1] = layer.name, layers[-1][1].removesuffix(" and more") + " and more"
            else:
                layers.append((layer.name, layer.operation))
                lines.append("ob_mark(1); " * (len(layers) == 1) + f"ob_mark({len(layers) + 1});")
            was_small = is_small
        elif line.startswith(("    return ob_finish", "    return flags;")):  # bundles have either
            line = line.replace("return", "const int raised =") + " ob_mark(0); return raised;"
        lines.append(line)
    return head + _MARK.format(name=name, count=len(layers) + 2) + "\n".join(lines), layers
