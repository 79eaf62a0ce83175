import ast

from harness.needs import ROOT

LAYERS = [
    "errors",
    "arrays",
    "frames",
    "kernel",
    "grid",
    "measurement",
    "solver",
    "quality",
    "formats",
    "analysis",
    "protocol",
    "transport",
    "sources",
    "outputs",
    "runtime",
    "provision",
    "monitor",
    "emulation",
    "cli",
]


def imports(layer):
    for path in (ROOT / "edgebp" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "edgebp":
                yield from (["edgebp", alias.name] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


def test_each_part_imports_only_those_before_it():
    for position, layer in enumerate(LAYERS):
        used = {module[1] for module in imports(layer) if module[0] == "edgebp"}
        assert used <= set(LAYERS[: position + 1]), layer


def test_the_mathematics_and_the_protocol_have_no_socket_and_no_clock():
    used = {
        module[0]
        for layer in ("solver", "quality", "analysis", "protocol")
        for module in imports(layer)
    }
    assert "numpy" in used
    assert not used & {"asyncio", "socket", "time", "aiomqtt", "os"}
