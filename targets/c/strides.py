"""How far apart the values of a row-major array lie."""

from math import prod

from onbeat.compiler.ops import Shape


def strides_of(shape: Shape) -> Shape:
    return tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))


def around_axis(shape: Shape, axis: int) -> tuple[int, int, int]:
    """The shape as three axes: all before this one, itself, and all after it."""
    return prod(shape[:axis]), shape[axis], strides_of(shape)[axis]


def merge_axes(shape: Shape, *strides: Shape) -> tuple[Shape, ...]:
    """Join the neighbouring axes that each array walks as one, which saves loops.

    Returns the new shape, which has at least one axis, and then the new strides of each array.
    """
    sizes: list[int] = []
    steps_by_axis: list[list[int]] = []
    for size, *steps in zip(shape, *strides, strict=True):
        if size == 1:
            continue
        if sizes and steps_by_axis[-1] == [step * size for step in steps]:
            size *= sizes.pop()
            steps_by_axis.pop()
        sizes.append(size)
        steps_by_axis.append(steps)
    if not sizes:
        return ((1,),) * (1 + len(strides))
    return tuple(sizes), *zip(*steps_by_axis, strict=True)
