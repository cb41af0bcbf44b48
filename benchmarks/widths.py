"""The AVX2 build against the AVX-512 one, on a machine that runs both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import onbeat
from onbeat.examples import packaged_recipes

from .contest import Contest, Row, benchmark_network, check_agreement, microseconds
from .networks import recurrent_baseline
from .timing import BundlePass, race

AVX2 = "x86-64-v3"
AVX512 = "x86-64-v4"
GOAL = 1.5


def vector_widths(contest: Contest) -> Iterator[Row]:
    if onbeat.list_targets()[AVX512].lacking_here:
        yield Row(f"`{AVX2}` against `{AVX512}`", result="not measured: no AVX-512", goal=f"{GOAL}×")
        return
    sources = {
        name: packaged_recipes()[name] for name in ("knee_tcn", "ankle_xgboost", "ankle_gp", "ankle_svr")
    }
    sources |= {"lstm": recurrent_baseline("LSTM"), "cwt_bilstm": benchmark_network()}
    for name, source in sources.items():
        bundles = {target: replace(contest, target=target).build(source) for target in (AVX2, AVX512)}
        data = bundles[AVX2].golden()
        interface = bundles[AVX2].manifest.interface
        rows = data.step_inputs(interface, np.arange(min(len(data), 500 if data.is_recording else 4)))
        runners = {target: bundle.load() for target, bundle in bundles.items()}
        check_agreement(AVX512, *(runner.steps(rows)[0] for runner in runners.values()))
        times = race({target: BundlePass(runner, rows) for target, runner in runners.items()})
        ours = times[AVX2]
        wide = times[AVX512]
        yield Row(
            f"`{name}` on `{AVX2}`",
            ours=microseconds(ours),
            share=ours.share,
            peers=f"`{AVX512}` {microseconds(wide)}",
            result=f"{ours / wide:.2f}× its time",
            goal=f"{GOAL}×",
            met=ours / wide <= GOAL,
        )
