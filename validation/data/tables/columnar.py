"""Files that hold each column as an array: NumPy's, MATLAB's and Parquet."""

from collections.abc import Iterator, Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler.errors import CannotRunError, InputError, closest
from onbeat.compiler.files.limits import MAX_DATA_VALUES, LimitError, check_nesting
from onbeat.compiler.files.matlab import load_mat
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array, format_shape

from .sheet import Cells, Chunk, Column, Sheet, matches

OBJECT = "(an object)"
_RATE_NAMES = ("fs", "rate", "rate_hz", "sample_rate", "sampling_rate", "samplerate", "frequency")


def matlab_arrays(content: bytes) -> dict[str, Array]:
    """By their paths, such as `trial.knee`."""
    return dict(_leaves(load_mat(content), "", 0))


def _leaves(value: Any, path: str, depth: int) -> Iterator[tuple[str, Array]]:
    check_nesting(depth)
    if isinstance(value, list):
        value = {str(i): item for i, item in enumerate(value, 1)}
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _leaves(item, f"{path}.{name}".lstrip("."), depth + 1)
    elif type(value).__name__ in ("MatlabOpaque", "OpaqueObject"):
        yield f"{path}.{OBJECT}", np.zeros(())
    elif (array := np.asarray(value)).dtype.kind in "fiubU":
        yield path, array
    elif array.dtype == object and all(isinstance(item, str) for item in array.flat):
        yield path, array.astype(str)


def sheet_of_arrays(path: Path, arrays: Mapping[str, Array], channels: Sequence[Channel], part: str) -> Sheet:
    """Each vector is a column, and so is each column of a matrix, which a list of texts beside it
    may name.
    """
    chosen = {
        n: x for n, x in arrays.items() if not part or f"{n}.".startswith(f"{part}.") or x.dtype.kind == "U"
    }
    if part and not any(f"{name}.".startswith(f"{part}.") for name in arrays):
        raise InputError(f"{path} has no variable {part!r}{closest(part, arrays)}.", "Correct the name.")
    columns, values, sources = list[Column](), list[Array](), set[str]()
    for name, array in chosen.items():
        group, _, title = name.rpartition(".")
        if array.dtype.names:
            own = {Column(field, name): array[field].ravel() for field in array.dtype.names}.items()
        elif (array := array.squeeze()).ndim == 1 and not _is_titles(array, chosen):
            own = {Column(title, group): array}.items()
        elif array.ndim == 2 and array.dtype.kind != "U":
            own = _matrix_columns(name, array, chosen)  # type: ignore[assignment]
            sources.add(name)
        else:
            continue
        columns += [column for column, _ in own]
        values += [vector for _, vector in own]
    is_by_number = not all(matches(columns, c.column or c.name) for c in channels)
    if is_by_number and not sources and any(name.endswith(OBJECT) for name in arrays):
        raise InputError(
            f"{path} holds a table or another object, which only MATLAB can read.",
            "Save it with writetable(), or as table2struct(T, 'ToScalar', true).",
        )
    if not columns or (is_by_number and len(sources) > 1):
        listed = ", ".join(f"{name} ({format_shape(x.shape)})" for name, x in list(arrays.items())[:8])
        raise InputError(
            f"{path} holds {'several matrices' if columns else 'no vector or matrix'}: "
            f"{listed or 'nothing'}.",
            f"Name one, as in '{path.name}#NAME', or save a vector for each input under its name.",
        )
    if is_by_number and sources:  # numbers count the matrix's columns
        order = sorted(range(len(columns)), key=lambda i: columns[i].group not in sources)
        columns, values = [columns[i] for i in order], [values[i] for i in order]

    def read(places: Sequence[int]) -> Iterator[Chunk]:
        count = len(values[places[0]])
        for place in places[: len(channels)]:
            if len(values[place]) != count:
                names = (columns[i].full_title for i in (places[0], place))
                raise InputError(
                    f"in {path}, {next(names)!r} has {count} values and {next(names)!r} "
                    f"{len(values[place])}.",
                    "Resample them to one rate and length.",
                )
        yield (
            np.arange(count),
            [_cells(values[i]) if len(values[i]) == count else [""] * count for i in places],
        )

    rates = [x for n, x in arrays.items() if n.rpartition(".")[2].lower() in _RATE_NAMES and x.size == 1]
    rate = float(rates[0].item()) if len(rates) == 1 and rates[0].dtype.kind in "fiu" else 0
    return Sheet(str(path), columns, read, rate_hz=rate if 0 < rate < 1e9 else None)


def _is_titles(array: Array, arrays: Mapping[str, Array]) -> bool:
    sizes = {min(x.shape) for x in arrays.values() if x.ndim == 2} | {
        x.shape[-1] for x in arrays.values() if x.ndim == 2
    }
    return array.dtype.kind in "US" and array.size in sizes and len(set(array.ravel().tolist())) == array.size


def _matrix_columns(name: str, matrix: Array, arrays: Mapping[str, Array]) -> list[tuple[Column, Array]]:
    """Time runs down the rows, unless the titles fit only the rows."""
    lists = {tuple(map(str.strip, x.ravel().astype(str))) for x in arrays.values() if _is_titles(x, arrays)}
    for vectors in (matrix.T, matrix):
        if len(fitting := [titles for titles in lists if len(titles) == len(vectors)]) == 1:
            return [(Column(title, name), vector) for title, vector in zip(fitting[0], vectors, strict=True)]
    return [(Column("", name), vector) for vector in matrix.T[:20_000]]


def _cells(values: Array) -> Cells:
    if values.dtype.kind in "fiub":
        return values
    if values.dtype.kind in "mM":
        return (values - values[:1]) / np.timedelta64(1, "s")
    return [
        "" if value is None else str(value)
        for value in values.astype(str if values.dtype.kind == "S" else object)
    ]


def read_parquet(path: Path, content: bytes) -> Sheet:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise CannotRunError(
            f"PyArrow is needed to read {path}.",
            "Install onbeat's `parquet` extra (in its folder: pip install '.[parquet]').",
        ) from None
    file = parquet.ParquetFile(BytesIO(content))
    names = file.schema_arrow.names

    def read(places: Sequence[int]) -> Iterator[Chunk]:
        if file.metadata.num_rows * len(places) > MAX_DATA_VALUES:
            raise LimitError(f"it holds more than {MAX_DATA_VALUES:,} values")
        table = file.read(sorted({names[i] for i in places}), use_threads=False)
        columns = (table[names[i]] for i in places)
        plain = (c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in columns)
        yield np.arange(len(table)), [_cells(column.to_numpy()) for column in plain]

    return Sheet(str(path), list(map(Column, names)), read)
