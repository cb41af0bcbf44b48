"""A build as a list of stages. Each is a function from one immutable value in `values.py` to the next."""

from onbeat.compiler.program import Program
from onbeat.validation.bundle import Bundle

from .balance import balance_slices
from .compiling import compile_for_target, tile_scalogram
from .evidence import (
    add_coverage,
    add_expected_outputs,
    gather_evidence,
    measure_zero_phase,
    training_library_running,
)
from .fast_cwt import fit_fast_cwt
from .planning import plan_for_target
from .precision import choose_precision
from .shipping import check_shipment, pack_files, write_shipment
from .values import BuildSettings, Plan


def build_bundle(program: Program, settings: BuildSettings) -> Bundle:
    """Make a bundle: the compiled code, with the evidence that lets it be verified anywhere."""
    plan = plan_for_target(Plan(program, settings))
    draft = gather_evidence(plan)
    # A training library can take ten seconds to start, so the code is compiled meanwhile.
    with training_library_running(draft) as draft:
        draft = measure_zero_phase(draft)
        draft = fit_fast_cwt(draft)
        draft = tile_scalogram(draft)
        build = compile_for_target(draft)
        build = add_expected_outputs(build)
    build = add_coverage(build)
    build = choose_precision(build)
    build = balance_slices(build)
    shipment = pack_files(build)
    shipment = check_shipment(shipment)
    return write_shipment(shipment)
