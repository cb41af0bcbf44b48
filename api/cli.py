"""The command line. It imports the rest only once a command runs, to keep --help quick."""

import signal
import sys
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _options(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _parse_shapes(
    context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> dict[str, list[int]]:
    shapes = {}
    for value in values:
        name, _, sizes = value.rpartition("=")
        if not all(size.strip().isdecimal() and int(size) > 0 for size in sizes.split(",")):
            raise click.BadParameter(f"{value!r} is not a shape. Write it as INPUT=1,60,8.")
        shapes[name] = [int(size) for size in sizes.split(",")]
    return shapes


def _parse_pairs(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    pairs = [value.rpartition("=") for value in values]
    if not all(name and value for name, _, value in pairs):
        raise click.BadParameter(f"Write it as {option.metavar}.")
    return {name: value for name, _, value in pairs}


pickle_option = click.option(
    "--allow-pickle", is_flag=True, help="Load a file that runs code: a pickle, or custom Keras layers."
)
model_options = _options(
    click.argument("source"),
    click.option(
        "--stream/--no-stream", default=None, help="Take one sample at each step, not a whole window."
    ),
    click.option(
        "--shape", multiple=True, callback=_parse_shapes, metavar="INPUT=1,60,8", help="Fix open axes."
    ),
    click.option("--time-axis", type=int, metavar="N", help="The input's time axis; the batch axis is 0."),
    click.option(
        "--last-step", is_flag=True, default=None, help="Keep only the newest step of an output sequence."
    ),
    click.option("--all-trees", is_flag=True, default=None, help="Do not stop at a forest's best iteration."),
    click.option("--std", is_flag=True, default=None, help="Also return a GP's standard deviation."),
    click.option(
        "--fix", multiple=True, callback=_parse_pairs, metavar="INPUT=VALUE", help="Make an input a constant."
    ),
    click.option(
        "--state",
        multiple=True,
        callback=_parse_pairs,
        metavar="INPUT=OUTPUT",
        help="Feed an output to the next step.",
    ),
    click.option("--custom-layers", metavar="FILE.py", help="The code of a Keras model's own layers."),
    pickle_option,
)
columns_option = click.option(
    "--columns",
    default="",
    metavar="A,B",
    help="The table's columns by name or number, in the model's order.",
)
bundle_options = _options(
    click.argument("bundle"),
    columns_option,
    click.option(
        "--on",
        metavar="WHERE",
        help="host, emulator, serial:PORT or ssh:HOST. [default: the emulator for a board, else host]",
    ),
)
results_option = click.option(
    "--results", metavar="DIR", help="What a TensorRT bundle's script made on the board."
)
rate_option = click.option("--rate", type=float, metavar="HZ", help="The control rate.")
data_option = click.option(
    "--data", metavar="FILE", help="A table or an .npz. [default: the bundle's golden.npz]"
)
json_option = click.option("--json", "json_file", metavar="FILE", help="Also write the report as JSON.")
cc_option = click.option("--cc", metavar="COMMAND", help="GCC or clang, in place of the compiler from pip.")
max_error_option = click.option(
    "--max-error", metavar="1%|0.02", help="A share of each output's range, or its units."
)
truth_option = click.option(
    "--truth",
    default="",
    metavar="A,B",
    help="The columns of the measured outputs. [default: by their names]",
)
stress_option = click.option(
    "--stress", is_flag=True, help="Also under noise, offset, a turned sensor, drop-outs, saturation and NaN."
)
python_option = click.option(
    "--reference-python", metavar="PATH", help="A Python that has the training library."
)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("interrupted", err=True)
            sys.exit(128 + signal.SIGINT)
        except Exception as error:
            from onbeat.compiler.errors import OnbeatError
            from onbeat.validation.wording import printable

            if isinstance(error, click.ClickException | click.exceptions.Exit | BrokenPipeError):
                raise
            if not isinstance(error, OnbeatError):
                # Exit 1 would read as a failed check.
                sys.excepthook(type(error), error, error.__traceback__)
                sys.exit(3)
            click.echo("error: " + "\n       ".join(map(printable, str(error).split("\n"))), err=True)
            sys.exit(error.exit_code)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="onbeat")
def cli() -> None:
    """Compile a torque model to heap-free C, and prove that it matches and is on time.

    Exit codes: 0 passed, 1 a check failed, 2 bad input or usage, 3 could not run.
    """


def main() -> None:
    # So that a cancelled job also removes its temporary files and stops its child processes.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    cli(prog_name="onbeat")


@cli.command()
@model_options
@rate_option
@click.option(
    "--boards/--no-boards", default=True, help="Build and emulate it for each board. [default: yes]"
)
@json_option
def inspect(json_file: str | None, **options: Any) -> None:
    """Show what a model or recipe compiles to, how it streams, and which boards it fits."""
    from . import commands, show_models

    report = commands.inspect(**options)
    show_models.show_inspection(report)
    _write_json(json_file, report, None, options["source"])


@cli.command()
@model_options
@click.option(
    "--target", metavar="PROFILE", help="See `onbeat targets`. [default: the recipe's first, or host]"
)
@click.option("--out", metavar="DIR", help="The bundle's folder. [default: build/NAME]")
@click.option("--name", help="Of the C files and functions. [default: the recipe's, or the file's]")
@rate_option
@click.option(
    "--runtime",
    type=click.Choice(["c", "onnx", "tflite", "tensorrt"]),
    default="c",
    show_default=True,
    help="Compile to C, or write the model for a runtime.",
)
@click.option(
    "--precision",
    metavar="FORMAT",
    help="f64, f32, f16, int16, int8, int8x8, or auto for the cheapest within --max-error. [default: f32]",
)
@max_error_option
@click.option(
    "--data",
    metavar="FILE",
    help="A table or an .npz to calibrate on, and for golden.npz. [default: synthetic]",
)
@columns_option
@cc_option
@python_option
def build(**options: Any) -> None:
    """Compile a model or recipe into a bundle."""
    from . import commands, show_models, terminal

    show_models.show_bundle(commands.build(**options, progress=terminal.show_progress))


@cli.command()
@bundle_options
@click.option("--data", required=True, metavar="FILE", help="A table or an .npz.")
@click.option("--out", required=True, metavar="FILE", help="A .csv or an .npz for the results.")
def run(**options: Any) -> None:
    """Run a bundle over data, and write its outputs."""
    from . import commands, show_runs

    show_runs.show_playback(commands.run(**options), options["out"])


@cli.command()
@bundle_options
@data_option
@results_option
@click.option("--source", metavar="SOURCE", help="The model or recipe, if it has moved.")
@max_error_option
@truth_option
@stress_option
@click.option("--save-case", metavar="FILE.npz", help="For a failing case. [default: BUNDLE/failed_case.npz]")
@click.option(
    "--allow-self-reference", is_flag=True, help="Without the library, use onbeat's own evaluation."
)
@pickle_option
@python_option
@json_option
def verify(json_file: str | None, **options: Any) -> None:
    """Compare a bundle's binary with the library that trained the model."""
    from . import commands, show_runs

    report = commands.verify(**options)
    show_runs.show_parity(report, options["bundle"])
    _write_json(json_file, report, options["bundle"], options["data"], options["source"])
    sys.exit(0 if report.passed else 1)


@cli.command()
@bundle_options
@data_option
@results_option
@click.option("--rate", type=float, metavar="HZ", help="The control rate. [default: the bundle's, or 200]")
@click.option(
    "--budget", metavar="5ms", help="From when a tick is due until its output. [default: one period]"
)
@click.option(
    "--ticks", type=int, metavar="N", help="To time. [default: 1000 paced ones, or 10 s if that is less]"
)
@click.option("--layers", is_flag=True, help="Also show where the time goes, from a build with marks.")
@cc_option
@json_option
def profile(json_file: str | None, **options: Any) -> None:
    """Time a bundle's binary, or estimate its time in the emulator."""
    from . import commands, show_runs

    report = commands.profile(**options)
    show_runs.show_latency(report)
    _write_json(json_file, report, options["bundle"], options["data"])
    sys.exit(0 if report.passed else 1)


@cli.command()
@click.argument("recipes", nargs=-1, required=True)
@click.option("--target", multiple=True, metavar="PROFILE", help="Only these of the recipes' targets.")
@click.option("--baseline", metavar="FILE", help="An earlier --json. Growth against it fails.")
@click.option("--allow-growth", default="0%", metavar="2%", show_default=True, help="Against the baseline.")
@click.option("--out", metavar="DIR", help="For the bundles, and so the cache. [default: build/check]")
@click.option(
    "--cache/--no-cache", default=True, help="Keep bundles whose inputs are unchanged. [default: yes]"
)
@click.option("--jobs", "-j", type=int, metavar="N", help="Builds at a time. [default: one for each core]")
@click.option("--data", metavar="FILE", help="In place of each recipe's own.")
@columns_option
@truth_option
@stress_option
@click.option("--on", multiple=True, metavar="TARGET=WHERE", help="A board: serial:PORT or ssh:HOST.")
@click.option("--ticks", type=int, metavar="N", help="Of each measured run. [default: as in profile]")
@click.option("--json", metavar="FILE", help="Write the report as JSON, which can be a baseline.")
@click.option("--junit", metavar="FILE", help="Write it as JUnit XML.")
@click.option("--markdown", metavar="FILE", help="Write it as Markdown, for a job's summary.")
@click.option("--html", metavar="FILE", help="Write it as one page with charts.")
@pickle_option
@python_option
def check(on: tuple[str, ...], **options: Any) -> None:
    """Build, verify and time recipes on each of their targets, and give one verdict."""
    from . import commands, show_runs, terminal

    places = {target: where for target, _, where in (place.rpartition("=") for place in on)}
    report = commands.check(**options, on=places, progress=terminal.show_progress)
    show_runs.show_check(report)
    sys.exit(report.exit_code)


@cli.command()
@click.argument("bundle")
@click.option("--out", required=True, metavar="FILE.elf")
def firmware(bundle: str, out: str) -> None:
    """Link a Cortex-M bundle's test firmware for QEMU, to try --on serial:PORT without a board."""
    from . import commands, show_tools

    show_tools.show_firmware(commands.firmware(bundle, out), out)


@cli.command()
@json_option
def doctor(json_file: str | None) -> None:
    """Say which tools and extras are present. Exits 3 if a part of the base install is missing."""
    from . import commands, show_tools

    findings = commands.doctor()
    show_tools.show_findings(findings)
    _write_json(json_file, {"format": 1, "findings": findings}, None)
    sys.exit(3 if any(finding.required and not finding.found for finding in findings) else 0)


@cli.command()
def targets() -> None:
    """List the profiles that --target takes."""
    from . import commands, show_tools

    show_tools.show_targets(commands.list_targets())


@cli.command()
@click.option("--out", metavar="DIR", help="Keep the bundles in this folder.")
@click.option("--ticks", type=int, metavar="N", help="Of each paced run. [default: 1000]")
def demo(out: str | None, ticks: int | None) -> None:
    """Build, verify and time the packaged examples on a synthetic walk."""
    from . import commands, show_runs

    results = commands.demo(
        out, ticks=ticks, progress=lambda name: click.echo(f"Building, verifying and timing {name}")
    )
    show_runs.show_demo([(result.parity, result.latency) for result in results])
    sys.exit(0 if all(result.passed for result in results) else 1)


def _write_json(path: str | None, report: object, bundle: str | None, *inputs: str | None) -> None:
    from onbeat.driver.check.reports import as_json

    from . import commands

    if path:
        commands.save(path, as_json(report), bundle, *inputs)
