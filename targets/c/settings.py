"""The scalers that firmware can set: their place in the state, their defaults and their functions."""

from dataclasses import dataclass

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Stored

from .code import Code
from .package_files import template
from .state import field_pointer


@dataclass(frozen=True)
class SettingsText:
    """What the settings add to the templates."""

    defaults: str  # statements of the reset
    setters: str
    setter_declarations: str


def place_settings(code: Code, graph: Graph) -> None:
    """Tell the step where the settings lie. Their fields are added after all others."""
    for setting, node in _settings(graph).items():
        code.places[node] = field_pointer(setting)


def add_settings(code: Code, graph: Graph, name: str) -> SettingsText:
    """Add the fields to the end of the state, where a restart leaves them alone."""
    settings = _settings(graph)
    defaults = ""
    for setting, node in settings.items():
        assert isinstance(node.op, Stored)
        field = code.state.named_field(setting, "float", node.size)
        table = code.constants.floats(node, "defaults", node.op.initial)
        defaults += f"\n    ob_copy({field.text()}, {table.text()}, /* count */ {node.size});"

    setters = ""
    declarations = ""
    for side in ("input", "output"):
        if f"{side}_mean" not in settings:
            continue
        parts = {"name": name, "side": side, "count": settings[f"{side}_mean"].size}
        head = template("setter.h").substitute(parts).rstrip()
        body = template("setter.c").substitute(parts, signed=int(side == "output"))
        setters += f"\n{head}\n{body}"
        declarations += f"{head};\n"
    return SettingsText(defaults, setters, declarations)


def _settings(graph: Graph) -> dict[str, Node]:
    """The node of each setting, sorted by the setting's name."""
    found = {node.op.setting: node for node in graph.nodes if isinstance(node.op, Stored) and node.op.setting}
    return {setting: found[setting] for setting in sorted(found)}
