"""Pickles and joblib files, which hold a live model of any library."""

import pickle
from dataclasses import replace
from io import BytesIO
from pathlib import Path

from onbeat.compiler.errors import CannotRunError

from .from_object import import_object
from .model import ImportOptions, Model


def import_pickle(path: Path, content: bytes, options: ImportOptions) -> Model:
    """Load the object, which runs the file's code, and import it."""
    try:
        from joblib import load
    except ImportError:
        load = pickle.load
    try:
        source = load(BytesIO(content))
    except ModuleNotFoundError as error:
        raise CannotRunError(
            f"{path} needs the module {error.name}.", "Install it; onbeat's `sklearn` extra has scikit-learn."
        ) from None
    model = import_object(source, options)
    return replace(model, live=None, settings=model.settings | {"pickled": True})
