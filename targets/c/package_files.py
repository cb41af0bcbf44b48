"""Reads the templates and the kernels that are installed with onbeat."""

from importlib.resources import files
from string import Template


def template(name: str) -> Template:
    return Template((files(__package__) / "templates" / f"{name}.in").read_text())


def kernel_text(name: str) -> str:
    return (files(__package__) / "kernels" / name).read_text()
