"""The `[[signal]]` steps as a recipe writes them."""

from math import inf, isfinite, isnan
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.files.text import convert

MAX_SAMPLES = 2**16  # in any one window, delay or list of taps

Count = Annotated[int, Meta(gt=0, le=MAX_SAMPLES)]
Above0 = Annotated[float, Meta(gt=0)]
Seconds = Annotated[float, Meta(ge=0)]
Patterns = str | Annotated[tuple[str, ...], Meta(min_length=1)]
Numbers = float | tuple[float, ...]
Scales = Annotated[tuple[Above0, ...], Meta(min_length=1, max_length=1024)]
Output = Literal["real", "complex", "magnitude", "power"]


class Step(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    after_model: bool = False


class EachChannel(Step, frozen=True, kw_only=True):
    """The results replace their channels, or with `names` or a `suffix` join them."""

    channels: Patterns = "*"
    names: tuple[str, ...] = ()
    suffix: str = ""


class Filter(EachChannel, frozen=True, kw_only=True):
    zero_phase: bool = False
    delay_s: Seconds = 0.0
    start: Literal["zero", "steady"] = "zero"


class Butterworth(Filter, frozen=True, kw_only=True):
    kind: Literal["lowpass", "highpass", "bandpass", "bandstop"]
    order: Annotated[int, Meta(gt=0, le=24)]
    cutoff_hz: Numbers


class Sections(Filter, frozen=True, kw_only=True):
    sos: Annotated[
        tuple[Annotated[tuple[float, ...], Meta(min_length=6, max_length=6)], ...],
        Meta(min_length=1, max_length=64),
    ]


class Fir(Filter, frozen=True, kw_only=True):
    taps: Annotated[tuple[float, ...], Meta(min_length=1, max_length=MAX_SAMPLES)]


class MovingMean(Filter, frozen=True, kw_only=True):
    window: Count


class Derivative(Filter, frozen=True, kw_only=True):
    start: Literal["zero", "steady"] = "steady"


class Delay(EachChannel, frozen=True, kw_only=True):
    samples: Count
    start: Literal["zero", "steady"] = "zero"


class Decimate(Step, frozen=True, kw_only=True):
    factor: Count
    antialias: bool = False
    zero_phase: bool = False
    delay_s: Seconds = 0.0
    start: Literal["zero", "steady"] = "zero"


class Rectify(EachChannel, frozen=True, kw_only=True):
    pass


class Zscore(EachChannel, frozen=True, kw_only=True):
    mean: Numbers = 0.0
    std: Numbers


class Minmax(EachChannel, frozen=True, kw_only=True):
    min: Numbers
    max: Numbers
    range: tuple[float, float] = (0.0, 1.0)


class Clip(EachChannel, frozen=True, kw_only=True):
    min: Numbers = -inf
    max: Numbers = inf


class Formula(EachChannel, frozen=True, kw_only=True):
    """With `name`, one channel from the others. Without, each of `channels` as `x`."""

    expression: Annotated[str, Meta(max_length=1000)]
    name: str = ""


class Norm(Step, frozen=True, kw_only=True):
    channels: Patterns
    name: str


class AgRatio(Step, frozen=True, kw_only=True):
    acc: Patterns
    gyro: Patterns
    floor: Annotated[float, Meta(ge=1e-12)] = 1e-3
    name: str = "ag_ratio"


class ADynamic(Step, frozen=True, kw_only=True):
    acc: Patterns
    gravity: float | None = None
    name: str = "a_dynamic"


class Select(Step, frozen=True, kw_only=True):
    channels: Patterns


class OnContact(Step, frozen=True, kw_only=True):
    contact: str
    threshold: float
    release: float | None = None
    debounce_s: Seconds = 0.1
    timeout_s: Above0 = 2.0


class GaitPhase(OnContact, frozen=True, kw_only=True):
    name: str = "gait_phase"
    end: Above0 = 1.0


class StancePhase(GaitPhase, frozen=True, kw_only=True):
    name: str = "stance_phase"


class Cycles(OnContact, frozen=True, kw_only=True):
    channels: Patterns = "*"
    count: Annotated[int, Meta(gt=0, le=64)] = 1
    points: Annotated[int, Meta(gt=1, le=1024)] = 101


class Transform(Step, frozen=True, kw_only=True):
    channels: Patterns = "*"
    window: Annotated[int, Meta(gt=1, le=4096)] | None = None


class Cwt(Transform, frozen=True, kw_only=True):
    wavelet: str
    omega0: Above0 | None = None
    scales: Scales | None = None
    frequencies_hz: Scales | None = None
    output: Output | None = None
    precision: Annotated[int, Meta(ge=4, le=20)] = 12
    float32: bool = False
    tolerance: Annotated[float, Meta(ge=0, lt=1)] = 0.0


class Stft(Transform, frozen=True, kw_only=True):
    segment: Annotated[int, Meta(gt=1, le=4096)]
    overlap: Annotated[int, Meta(ge=0)] | None = None
    taper: str = "hann"
    padded: bool = True
    output: Output = "magnitude"


class Dwt(Transform, frozen=True, kw_only=True):
    wavelet: str
    level: Annotated[int, Meta(gt=0, le=16)] | None = None
    mode: str = "symmetric"


KINDS: dict[str, type[Step]] = {
    "butterworth": Butterworth,
    "sections": Sections,
    "fir": Fir,
    "moving_mean": MovingMean,
    "derivative": Derivative,
    "delay": Delay,
    "decimate": Decimate,
    "rectify": Rectify,
    "zscore": Zscore,
    "minmax": Minmax,
    "clip": Clip,
    "formula": Formula,
    "norm": Norm,
    "ag_ratio": AgRatio,
    "a_dynamic": ADynamic,
    "select": Select,
    "gait_phase": GaitPhase,
    "stance_phase": StancePhase,
    "cycles": Cycles,
    "cwt": Cwt,
    "stft": Stft,
    "dwt": Dwt,
}


def parse_step(table: dict[str, Any]) -> Step:
    keys = dict(table)
    if not isinstance(op := keys.pop("op", None), str) or op not in KINDS:
        cause = "it has no `op`" if op is None else f"there is no such op{closest(str(op), KINDS)}"
        raise InputError(f"{cause}.", f"Give one of {', '.join(KINDS)}.")
    step = convert(keys, KINDS[op], "docs/signals.md")
    for key, value in keys.items():
        if any(isnan(x) or not (op == "clip" or (isfinite(x) and abs(x) < 3e38)) for x in _numbers(value)):
            raise InputError(f"`{key}` holds a value that is not a finite float32.", "Correct it.")
    return step


def _numbers(value: object) -> list[float]:
    if isinstance(value, list):
        return [number for item in value for number in _numbers(item)]
    return [value] if isinstance(value, float) else []
