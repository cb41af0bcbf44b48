"""The first stage: fits the plan to its target, and refuses what cannot work before any time is spent."""

from dataclasses import replace

from onbeat.compiler.errors import UnsupportedError
from onbeat.driver.precision.formats import check_precision
from onbeat.targets.manifest import GOLDEN, MANIFEST
from onbeat.targets.scheduling.fit import spread_if_heavy
from onbeat.targets.store import check_destination

from .values import Plan


def plan_for_target(plan: Plan) -> Plan:
    """Spread the work of a model that is too heavy for one tick of the target."""
    program, settings = plan.program, plan.settings
    main_files = [GOLDEN, MANIFEST]
    if settings.runtime.is_c:
        program = spread_if_heavy(program, settings.profile)
        main_files += [f"{program.name}.h", f"{program.name}.c"]
    elif program.recipe.spread:
        raise UnsupportedError(
            "a runtime cannot spread its work.", "Remove `spread`, or leave out --runtime."
        )
    check_destination(settings.out, main_files)
    if program.recipe.is_reduced:
        check_precision(program, settings.runtime, has_data=plan.data_path is not None)
    return replace(plan, program=program)
