"""The package's layers: each imports only from those below it, and the core does not know bilby."""

import ast
from pathlib import Path

import bilby_sft

PACKAGE = Path(bilby_sft.__file__).parent
CORE = [
    *("_version", "_errors", "_log", "_progress", "_memory", "_threads", "_xla", "_sft", "_data"),
    "_waveforms",
    *("_detectors", "_marginalise", "_planning", "_tables", "_kernel", "_evaluator", "_posterior", "_paper"),
]
LAYERS = [
    *(*CORE, "_bilby", "source", "paper", "interferometer", "_network", "_route", "likelihood", "plot"),
    *("_validation", "_rows", "_sampler", "__init__"),
]
MODULES = sorted(str(path.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.py"))
# Public in all but name: the methods of a named tuple.
NAMED_TUPLE = {"_replace", "_fields", "_make", "_asdict"}


def layer(module):
    return Path(module).parts[0].removesuffix(".py")


def nodes(module, kind):
    return [node for node in ast.walk(ast.parse((PACKAGE / module).read_text())) if isinstance(node, kind)]


def imported_layers(module):
    depth = len(Path(module).parts)
    for node in nodes(module, ast.ImportFrom):
        if node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else [name.name for name in node.names]


def test_a_layer_imports_only_from_those_below_it():
    pairs = {(layer(module), other) for module in MODULES for other in imported_layers(module)}
    assert ("_kernel", "_tables") in pairs
    assert not [(one, other) for one, other in pairs if LAYERS.index(other) > LAYERS.index(one)]


def test_the_core_does_not_import_bilby():
    def packages(module):
        absolute = [node.module for node in nodes(module, ast.ImportFrom) if not node.level]
        plain = [name.name for node in nodes(module, ast.Import) for name in node.names]
        return {name.split(".")[0] for name in absolute + plain}

    users = {layer(module) for module in MODULES if "bilby" in packages(module)}
    assert "_bilby" in users
    assert not users & set(CORE)


def test_no_module_reads_private_attributes_that_it_did_not_define():
    def foreign(module):
        attributes = nodes(module, ast.Attribute)
        own = {node.attr for node in attributes if getattr(node.value, "id", None) in ("self", "cls")}
        own |= {node.name for node in nodes(module, ast.FunctionDef)}
        private = {
            node.attr for node in attributes if node.attr.startswith("_") and not node.attr.endswith("__")
        }
        return private - own - NAMED_TUPLE

    assert {module for module in MODULES if foreign(module)} == {"_bilby/private.py"}
