"""Resolves a recipe's signal steps: finds their channels, designs their filters, and adds up their delay."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from onbeat.compiler.errors import InputError

from . import chain, filters, formula, steps
from .chain import Names
from .channels import Channels, Past
from .steps import MAX_SAMPLES


class Planner:
    """Turns steps into `links`, one step after another. `rate_hz` is that of the channels as they are now."""

    def __init__(self, names: Iterable[str], rate_hz: float | None, units: Mapping[str, str]) -> None:
        self.channels, self.rate_hz, self._units = Channels(names), rate_hz, units
        self.links: list[chain.OnSamples] = []
        self.label = ""

    def take_links(self) -> tuple[chain.OnSamples, ...]:
        links, self.links = tuple(self.links), []
        return links

    def add(self, step: steps.Step) -> None:
        channels = self.channels
        match step:
            case steps.Filter():
                chosen = channels.find(step.channels)
                self._filter(step, chosen, channels.result_names(step, chosen))
            case steps.Delay():
                chosen = channels.find(step.channels)
                self._delay(chosen, channels.result_names(step, chosen), step.samples, step.start == "steady")
            case steps.Decimate():
                self._decimate(step)
            case steps.Select():
                channels.present = channels.find(step.channels)
            case steps.GaitPhase():
                name, of_stance = channels.new_name(step.name), isinstance(step, steps.StancePhase)
                contact = self.contact(step)
                self.links.append(
                    chain.Phase(
                        label=self.label, contact=contact, name=name, of_stance=of_stance, end=step.end
                    )
                )
                channels.write((name,), [replace(channels.joined([step.contact]), is_rounded=False)])
            case steps.Formula():
                self._formula(step)
            case steps.EachChannel():
                self._on_each(step, *_as_formula(step))
            case _:
                self._feature(step)

    def contact(self, step: steps.OnContact) -> chain.Contact:
        release = step.threshold if step.release is None else step.release
        if release > step.threshold:
            raise InputError("`release` is above `threshold`.", "Contact ends at or under where it begins.")
        debounce, timeout = (round(seconds * self._rate()) for seconds in (step.debounce_s, step.timeout_s))
        if not 2 * max(debounce, 1) < timeout <= MAX_SAMPLES:
            raise InputError(
                f"`timeout_s` is {timeout:,} samples at this step's rate of {self._rate():g} Hz.",
                f"It must hold a stride, and so twice `debounce_s`, in at most {MAX_SAMPLES:,} samples.",
            )
        return chain.Contact(self.channels.named(step.contact), step.threshold, release, debounce, timeout)

    def align(self, names: Iterable[str]) -> None:
        """Delays the channels that are ahead of the others, so that all are of one instant, as in
        training.
        """
        pasts = {name: self.channels.pasts[name] for name in names}
        if not (latest := max((past.lag for past in pasts.values()), default=0)) or self.rate_hz is None:
            return
        ahead = {name: round((latest - past.lag) * self.rate_hz) for name, past in pasts.items()}
        for samples in sorted(set(ahead.values()) - {0}):
            chosen = tuple(name for name in ahead if ahead[name] == samples)
            self._delay(chosen, chosen, samples, steady=True, aligns=True)

    def _rate(self) -> float:
        if self.rate_hz is None:
            raise InputError(
                "it needs the rate of its samples.", "Set `rate_hz`. After `cycles` there is no fixed rate."
            )
        return self.rate_hz

    def _delay(self, chosen: Names, names: Names, samples: int, steady: bool, aligns: bool = False) -> None:
        link = chain.Delay(
            label=self.label, channels=chosen, names=names, samples=samples, steady=steady, aligns=aligns
        )
        self.links.append(link)
        seconds = samples / self._rate()
        self.channels.write(names, (self.channels.pasts[n].later(seconds, aligns, aligns) for n in chosen))

    def _filter(self, step: steps.Filter | steps.Decimate, chosen: Names, names: Names) -> None:
        rate = self._rate()
        allowed = int(step.delay_s * rate + 1e-6)
        if step.delay_s and not (step.zero_phase and allowed):
            raise InputError(
                "`delay_s` is the time that a zero-phase filter may look ahead, and buys nothing here.",
                f"Set zero_phase = true and allow at least one sample, {1 / rate:g} s; or leave it out.",
            )
        design = plain = filters.design(step, rate)
        centred = filters.centred_form(step, design) if step.zero_phase else None
        if centred:
            design = centred if allowed >= centred.lag else design
        elif allowed:
            design = filters.near_zero_phase(design, allowed)
        self.links.append(
            chain.Filter(
                label=self.label,
                channels=chosen,
                names=names,
                sos=tuple(map(tuple, design.sos.tolist())),
                taps=tuple(design.taps.tolist()),
                steady=step.start == "steady",
                training="" if not step.zero_phase else "centred" if centred else "twice",
                trained_taps=tuple((centred or plain).taps.tolist()) * step.zero_phase,
            )
        )
        pasts = [replace(self.channels.pasts[name], is_rounded=True) for name in chosen]
        seconds, lags = design.delay / rate, design.lag > 0
        self.channels.write(names, (past.later(seconds, step.zero_phase, lags) for past in pasts))

    def _decimate(self, step: steps.Decimate) -> None:
        present = self.channels.present
        if step.antialias:
            self._filter(step, present, present)
        elif step.zero_phase or step.delay_s:
            raise InputError(
                "without `antialias` it has no filter to make zero-phase.", "Set antialias = true."
            )
        self.align(present)
        self.links.append(chain.Decimate(label=self.label, factor=step.factor))
        self.rate_hz = self._rate() / step.factor

    def _formula(self, step: steps.Formula) -> None:
        if not step.name:
            if "x" not in formula.variables(formula.parse(step.expression)):
                raise InputError(
                    "the formula has no `name`, and no x to stand for each of its `channels`.", "Give either."
                )
            return self._on_each(step, step.expression, {}, may_fail=True)
        if step.channels != "*" or step.names or step.suffix:
            raise InputError(
                "a formula with a `name` gives one channel.", "Leave out `channels`, `names` and `suffix`."
            )
        self._compute((step.name,), step.expression, {}, {}, may_fail=True)

    def _on_each(
        self, step: steps.EachChannel, text: str, numbers: dict[str, steps.Numbers], may_fail: bool = False
    ) -> None:
        chosen = self.channels.find(step.channels)
        lists = {key: tuple(np.atleast_1d(value).tolist()) for key, value in numbers.items()}
        if wrong := [len(values) for values in lists.values() if len(values) not in (1, len(chosen))]:
            raise InputError(
                f"a list has {wrong[0]} values for {len(chosen)} channels.",
                "Give one for each, or one number.",
            )
        self._compute(self.channels.result_names(step, chosen), text, {"x": chosen}, lists, may_fail)

    def _feature(self, step: steps.Step) -> None:
        def length(letter: str, patterns: steps.Patterns, shift: str = "") -> str:
            chosen = {f"{letter}{i}": (name,) for i, name in enumerate(self.channels.find(patterns))}
            if len(chosen) > 64:
                raise InputError(f"it takes the length of {len(chosen)} channels.", "Give at most 64.")
            bound.update(chosen)
            return f"sqrt({' + '.join(f'({variable}{shift})^2' for variable in chosen)})"

        bound: dict[str, Names] = {}
        if isinstance(step, steps.AgRatio):
            text = f"{length('a', step.acc)} / max({length('g', step.gyro)}, {step.floor!r})"
        elif isinstance(step, steps.ADynamic):
            text = length("a", step.acc, f" - {self._gravity(step)!r}")
        else:
            assert isinstance(step, steps.Norm)
            text = length("a", step.channels)
        self._compute((self.channels.new_name(step.name),), text, bound, {})

    def _gravity(self, step: steps.ADynamic) -> float:
        if step.gravity is None and any(self._units.get(n) == "g" for n in self.channels.find(step.acc)):
            raise InputError(
                "it subtracts 9.81, but the accelerations are in g.",
                "State what training used, as gravity = 1.",
            )
        return 9.81 if step.gravity is None else step.gravity

    def _compute(
        self,
        names: Names,
        text: str,
        bound: dict[str, Names],
        numbers: dict[str, tuple[float, ...]],
        may_fail: bool = False,
    ) -> None:
        free = [name for name in formula.variables(formula.parse(text)) if name not in bound | numbers]
        if not (bound := bound | {name: (self.channels.named(name),) for name in free}):
            raise InputError("the formula reads no channel.", "For a constant, use an input and `fix`.")
        if len(bound) > 1:
            self.align(name for chosen in bound.values() for name in chosen)
        self.links.append(
            chain.Formula(
                label=self.label,
                expression=text,
                names=names,
                channels=bound,
                numbers=numbers,
                may_fail=may_fail,
            )
        )
        sources = [[chosen[i % len(chosen)] for chosen in bound.values()] for i in range(len(names))]
        self.channels.write(names, (self.channels.joined(own, is_rounded=True) for own in sources))

    def start_from(self, names: Names, past: Past) -> None:
        """New channels take the place of all present ones."""
        self.channels.write(names, [past] * len(names))
        self.channels.present = names


def _as_formula(step: steps.EachChannel) -> tuple[str, dict[str, steps.Numbers]]:
    if isinstance(step, steps.Zscore):
        if np.min(step.std, initial=1) <= 0:
            raise InputError(
                "a `std` is not positive.", "For a constant channel use 1, as scikit-learn does."
            )
        return "(x - mean) / std", {"mean": step.mean, "std": step.std}
    if not isinstance(step, steps.Minmax | steps.Clip):
        return "abs(x)", {}
    low, high = (np.atleast_1d(np.clip(end, -3e38, 3e38)) for end in (step.min, step.max))
    ends: dict[str, steps.Numbers] = {"low": tuple(low.tolist()), "high": tuple(high.tolist())}
    if (len(low) == len(high) or 1 in (len(low), len(high))) and (low >= high).any():
        raise InputError("a `min` is not below its `max`.", "Correct them.")
    if isinstance(step, steps.Clip):
        return "min(max(x, low), high)", ends
    start, end = step.range
    return f"(x - low) / (high - low) * {end - start!r} + {start!r}", ends
