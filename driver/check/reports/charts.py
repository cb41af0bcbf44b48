"""The page's pictures, as SVG elements."""

from collections.abc import Callable, Sequence
from math import ceil, floor, log10
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.validation.parity.verification import Trace
from onbeat.validation.timing.latency import Histogram
from onbeat.validation.wording import duration, printable

WIDTH, LEFT, RIGHT, TOP, BOTTOM = 900, 64, 30, 26, 38


class _Axes:
    def __init__(self, title: str, height: int, x: Sequence[float], y: Sequence[float]) -> None:
        self.svg = Element(
            "svg", {"viewBox": f"0 0 {WIDTH} {height}", "role": "img", "aria-label": "a chart"}
        )
        self.bottom, self._x, self._y = height - BOTTOM, _widened(x), _widened(y)
        self.text(LEFT, 14, title, "start title")

    def x(self, values: Array | float) -> Array:
        return np.asarray(np.interp(values, self._x, [LEFT, WIDTH - RIGHT]))

    def y(self, values: Array | float) -> Array:
        return np.asarray(np.interp(values, self._y, [self.bottom, TOP]))

    def add(self, tag: str, style: str, **numbers: float | Array) -> Element:
        return SubElement(self.svg, tag, {"class": style, **{k: f"{v:.1f}" for k, v in numbers.items()}})

    def text(self, x: float | Array, y: float | Array, text: str, style: str) -> None:
        self.add("text", style, x=x, y=y).text = printable(text)

    def grid(
        self, title: str, x_ticks: Sequence[float] = (), label: Callable[[float], str] = "{:g}".format
    ) -> None:
        for tick in _ticks(*self._y):
            self.add("line", "grid", x1=LEFT, x2=WIDTH - RIGHT, y1=self.y(tick), y2=self.y(tick))
            self.text(LEFT - 6, self.y(tick) + 4, f"{tick:.4g}", "end")
        for tick in x_ticks or _ticks(*self._x, count=8):
            self.add("line", "grid", x1=self.x(tick), x2=self.x(tick), y1=TOP, y2=self.bottom)
            self.text(self.x(tick), self.bottom + 15, label(tick), "middle")
        self.text((LEFT + WIDTH - RIGHT) / 2, self.bottom + 32, title, "middle")

    def curve(self, x: Array, y: Array, style: str) -> None:
        """It breaks where rows are left out."""
        known = np.isfinite(y)
        x, y, steps = x[known], y[known], np.diff(x[known], prepend=-np.inf)
        breaks = steps > 20 * np.median(steps[1:]) if len(x) > 1 else np.ones(len(x), bool)
        points = zip(breaks.tolist(), self.x(x).tolist(), self.y(y).tolist(), strict=True)
        self.add("path", style).set(
            "d", "".join(f"{'LM'[new]}{a:.1f} {b:.1f}{'h0' * new}" for new, a, b in points)
        )

    def legend(self, *styles: str) -> None:
        for i, style in enumerate(reversed(styles), 1):
            self.add("line", style, x1=WIDTH - 100 * i, x2=WIDTH - 100 * i + 20, y1=10, y2=10)
            self.text(WIDTH - 100 * i + 25, 14, style, "start")


def trace_charts(trace: Trace) -> list[Element]:
    unit, span = f" [{trace.unit}]" * bool(trace.unit), (trace.x[0], trace.x[-1])
    curves = {"truth": trace.truth, "reference": trace.expected, "device": trace.actual}
    shown = {style: y for style, y in curves.items() if y is not None}
    values = np.concatenate(list(shown.values()))
    torque = _Axes(
        trace.name[:60] + unit,
        250,
        span,
        (values[np.isfinite(values)].min(), values[np.isfinite(values)].max()),
    )
    torque.grid(trace.x_title)
    for style, y in shown.items():
        torque.curve(trace.x, y, style)
    torque.legend(*shown)

    errors = trace.actual - trace.expected
    largest = float(np.abs(errors[np.isfinite(errors)]).max(initial=0))
    is_near = trace.bound <= 4 * largest or not largest
    most = 1.1 * max(largest, trace.bound * is_near)
    far = f"; the bound of {trace.bound:.3g} is off the scale" * (not is_near)
    error = _Axes(f"device minus reference{unit}{far}", 160, span, (-most, most))
    error.grid(trace.x_title)
    error.curve(trace.x, errors, "error")
    for y in error.y(np.array([-trace.bound, trace.bound])) if is_near else ():
        error.add("line", "bound", x1=LEFT, x2=WIDTH - RIGHT, y1=y, y2=y)
    error.legend("error", *["bound"] * is_near)
    return [torque.svg, error.svg]


def latency_chart(title: str, histogram: Histogram, budget_us: float, worst_us: float) -> Element:
    """Time is logarithmic, as a budget may be a thousand times a step."""
    edges, budget, worst = np.log10(histogram.edges_us), log10(budget_us), log10(max(worst_us, 1e-3))
    low, high = floor(min(edges[0], budget) - 0.05), ceil(max(edges[-1], budget, worst) + 0.05)
    axes = _Axes(title, 200, (low, high), (0, 1.1 * max(histogram.counts)))
    axes.grid("time", range(low, high + 1), lambda power: duration(10.0**power))
    for start, end, count in zip(axes.x(edges[:-1]), axes.x(edges[1:]), histogram.counts, strict=True):
        if count:
            height, style = (
                max(2.0, float(axes.bottom - axes.y(count))),
                "late" if start >= axes.x(budget) else "bar",
            )
            axes.add(
                "rect", style, x=start, y=axes.bottom - height, width=max(end - start, 1.5), height=height
            )
    for style, at in (("worst", worst), ("budget", budget)):
        axes.add("line", style, x1=axes.x(at), x2=axes.x(at), y1=TOP, y2=axes.bottom)
    axes.legend("worst", "budget")
    return axes.svg


def _widened(ends: Sequence[float]) -> tuple[float, float]:
    low, high = map(float, ends)
    return (low, high) if high > low + 1e-9 * abs(low) else (low - (abs(low) or 1), low + (abs(low) or 1))


def _ticks(low: float, high: float, count: int = 4) -> list[float]:
    power = 10.0 ** floor(log10((high - low) / count))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= count + 1)
    return [step * i for i in range(ceil(low / step), floor(high / step) + 1)]
