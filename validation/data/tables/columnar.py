"""Files that hold each column as an array: NumPy's, MATLAB's and Parquet."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from onbeat.compiler.errors import CannotRunError, InputError, closest
from onbeat.compiler.files.limits import MAX_DATA_VALUES, LimitError, check_nesting
from onbeat.compiler.files.matlab import load_mat
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array, format_shape

from .sheet import MOST_COLUMNS, Cells, Chunk, Column, Sheet, matches, title_of

OBJECT = "(an object)"  # ends the name of a variable that only MATLAB can read
_RATE_NAMES = ("fs", "rate", "rate_hz", "sample_rate", "sampling_rate", "samplerate", "frequency")

Arrays = Mapping[str, Array]


class _Vector(NamedTuple):
    """One column, with its values."""

    column: Column
    values: Array


def matlab_arrays(content: bytes) -> dict[str, Array]:
    """The arrays of a .mat file by their paths, such as `trial.knee`."""
    return dict(_leaves(load_mat(content), path="", depth=0))


def _leaves(value: Any, path: str, depth: int) -> Iterator[tuple[str, Array]]:
    check_nesting(depth)
    if isinstance(value, list):
        value = {str(i): item for i, item in enumerate(value, 1)}
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _leaves(item, f"{path}.{name}".lstrip("."), depth + 1)
    elif type(value).__name__ in ("MatlabOpaque", "OpaqueObject"):
        yield f"{path}.{OBJECT}", np.zeros(())
    else:
        array = np.asarray(value)
        if array.dtype.kind in "fiubU":
            yield path, array
        elif array.dtype == object and all(isinstance(item, str) for item in array.flat):
            yield path, array.astype(str)


def sheet_of_arrays(path: Path, arrays: Arrays, channels: Sequence[Channel], part: str | None) -> Sheet:
    """Each vector is a column, and so is each column of a matrix, which a list of texts may give titles."""
    vectors, matrices = _vectors(_under(path, arrays, part) if part else arrays)
    columns = [vector.column for vector in vectors]
    is_by_number = not all(matches(columns, title_of(channel)) for channel in channels)
    if is_by_number and not matrices and any(name.endswith(OBJECT) for name in arrays):
        raise InputError(
            f"{path} holds a table or another object, which only MATLAB can read.",
            "Save it with writetable(), or as table2struct(T, 'ToScalar', true).",
        )
    if not vectors or (is_by_number and len(matrices) > 1):
        listed = ", ".join(f"{name} ({format_shape(x.shape)})" for name, x in list(arrays.items())[:8])
        raise InputError(
            f"{path} holds {'several matrices' if vectors else 'no vector or matrix'}: "
            f"{listed or 'nothing'}.",
            f"Name one, as in '{path.name}#NAME', or save a vector for each input under its name.",
        )
    if is_by_number:  # numbers count the matrix's columns, so those come first
        vectors.sort(key=lambda vector: vector.column.group not in matrices)
    return Sheet(
        name=str(path),
        columns=[vector.column for vector in vectors],
        read=partial(_read_vectors, path, vectors, len(channels)),
        rate_hz=_stated_rate(arrays),
    )


def _under(path: Path, arrays: Arrays, part: str) -> Arrays:
    """The variable `part` or what it holds, and each array of text, which may be its titles."""
    inside = {name for name in arrays if f"{name}.".startswith(f"{part}.")}
    if not inside:
        raise InputError(f"{path} has no variable {part!r}{closest(part, arrays)}.", "Correct the name.")
    return {name: x for name, x in arrays.items() if name in inside or x.dtype.kind == "U"}


def _vectors(arrays: Arrays) -> tuple[list[_Vector], set[str]]:
    """All columns, and the names of the matrices that some of them come from."""
    vectors = []
    matrices = set()
    for name, array in arrays.items():
        if array.dtype.names:
            vectors += [_Vector(Column(field, name), array[field].ravel()) for field in array.dtype.names]
            continue
        array = array.squeeze()
        if array.ndim == 1 and not _is_titles(array, arrays):
            group, _, title = name.rpartition(".")
            vectors.append(_Vector(Column(title, group), array))
        elif array.ndim == 2 and array.dtype.kind != "U":
            vectors += _matrix_columns(name, array, arrays)
            matrices.add(name)
    return vectors, matrices


def _is_titles(array: Array, arrays: Arrays) -> bool:
    """Whether it holds different texts, as many as some matrix has columns."""
    if array.dtype.kind not in "US":
        return False
    matrices = [x for x in arrays.values() if x.ndim == 2]
    fits_a_matrix = any(array.size in (min(x.shape), x.shape[-1]) for x in matrices)
    return fits_a_matrix and len(set(array.ravel().tolist())) == array.size


def _matrix_columns(name: str, matrix: Array, arrays: Arrays) -> list[_Vector]:
    """Time runs down the rows, unless the titles fit only the rows."""
    title_lists = set()
    for array in arrays.values():
        if _is_titles(array, arrays):
            title_lists.add(tuple(title.strip() for title in array.ravel().astype(str).tolist()))
    for columns in (matrix.T, matrix):
        fitting = [titles for titles in title_lists if len(titles) == len(columns)]
        if len(fitting) == 1:
            pairs = zip(fitting[0], columns, strict=True)
            return [_Vector(Column(title, name), values) for title, values in pairs]
    return [_Vector(Column("", name), values) for values in matrix.T[:MOST_COLUMNS]]


def _read_vectors(
    path: Path, vectors: list[_Vector], input_count: int, indices: Sequence[int]
) -> Iterator[Chunk]:
    """The inputs must have one length. Any other column of another length counts as empty."""
    chosen = [vectors[index] for index in indices]
    first = chosen[0]
    count = len(first.values)
    for other in chosen[:input_count]:
        if len(other.values) != count:
            raise InputError(
                f"in {path}, {first.column.full_title!r} has {count} values and "
                f"{other.column.full_title!r} {len(other.values)}.",
                "Resample them to one rate and length.",
            )
    columns = [_cells(values) if len(values) == count else [""] * count for _, values in chosen]
    yield Chunk(np.arange(count), columns)


def _stated_rate(arrays: Arrays) -> float | None:
    """The value of the one scalar that is named as a rate."""
    rates = [
        x for name, x in arrays.items() if name.rpartition(".")[2].lower() in _RATE_NAMES and x.size == 1
    ]
    if len(rates) != 1 or rates[0].dtype.kind not in "fiu":
        return None
    rate_hz = float(rates[0].item())
    return rate_hz if 0 < rate_hz < 1e9 else None


def _cells(values: Array) -> Cells:
    """Numbers stay as they are, dates and durations become seconds, and all else becomes text."""
    if values.dtype.kind in "fiub":
        return values
    if values.dtype.kind in "mM":
        return (values - values[:1]) / np.timedelta64(1, "s")
    items = values.astype(str if values.dtype.kind == "S" else object)
    return ["" if item is None else str(item) for item in items]


def read_parquet(path: Path, content: bytes) -> Sheet:
    """A Parquet file, of which only the columns that are asked for are unpacked."""
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise CannotRunError(
            f"PyArrow is needed to read {path}.",
            "Install onbeat's `parquet` extra (in its folder: pip install '.[parquet]').",
        ) from None
    file = parquet.ParquetFile(BytesIO(content))
    names = file.schema_arrow.names

    def read(indices: Sequence[int]) -> Iterator[Chunk]:
        if file.metadata.num_rows * len(indices) > MAX_DATA_VALUES:
            raise LimitError(f"it holds more than {MAX_DATA_VALUES:,} values")
        table = file.read(sorted({names[index] for index in indices}), use_threads=False)
        columns = []
        for index in indices:
            column = table[names[index]]
            if types.is_dictionary(column.type):
                column = column.cast(column.type.value_type)
            columns.append(_cells(column.to_numpy()))
        yield Chunk(np.arange(len(table)), columns)

    return Sheet(str(path), [Column(name) for name in names], read)
