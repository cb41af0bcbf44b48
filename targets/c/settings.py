"""The scalers that firmware can set: their place in the state, their defaults and their functions."""

from importlib.resources import files
from string import Template

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Stored

from .code import Code, Field, Pointer


def declare_settings(code: Code, graph: Graph) -> dict[str, tuple[Node, Stored]]:
    found = {n.op.setting: (n, n.op) for n in graph.nodes if isinstance(n.op, Stored) and n.op.setting}
    code.places |= {node: Pointer(f"state->{setting}") for setting, (node, _) in found.items()}
    return dict(sorted(found.items()))


def settings_text(code: Code, settings: dict[str, tuple[Node, Stored]], name: str) -> dict[str, str]:
    """The templates' parts. The fields come last in the state, where a restart leaves them alone."""
    parts = {"defaults": "", "setters": "", "setter_declarations": ""}
    for setting, (node, op) in settings.items():
        code.fields.append(Field("float", setting, node.size))
        defaults = code.floats(node, "defaults", op.initial).array
        parts["defaults"] += f"\n    ob_copy(state->{setting}, {defaults}, {node.size});"
    template = Template((files(__package__) / "templates/setter.c.in").read_text())
    for side in ("input", "output"):
        if f"{side}_mean" in settings:
            count = settings[f"{side}_mean"][0].size
            text = template.substitute(name=name, side=side, count=count, signed=int(side == "output"))
            parts["setters"] += f"\n{text}"
            parts["setter_declarations"] += text.partition("\n{")[0] + ";\n"
    return parts
