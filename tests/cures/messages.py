"""The sentences in the source that tell a user what to write."""

import ast
import re
from pathlib import Path

import volpm

#: A keyword, a flag, a public name or a call.
CODE = re.compile(r"\w=|--\w|vp\.\w|\w\(\)|\.\w+\(|\{option\}")
#: Text for other readers: the compiler, the browser and ``--help``.
NO_MESSAGES = ("engine/codegen", "engine/native", "plots/page.py", "cli/options.py")


def _template(node):
    """The text, with ``{}`` for each value."""
    if isinstance(node, ast.Constant):
        return str(node.value)
    if isinstance(node, ast.JoinedStr):
        return "".join(map(_template, node.values))
    return "{option}" if ast.unparse(node.value).startswith("option(") else "{}"


def _texts(node):
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):  # a docstring
        return
    if isinstance(node, ast.Constant | ast.JoinedStr):
        yield node.lineno, _template(node)
        return
    for child in ast.iter_child_nodes(node):
        yield from _texts(child)


def naming_code():
    """Each one's place and text."""
    root = Path(volpm.__file__).parent
    for path in sorted(root.rglob("*.py")):
        if not (name := path.relative_to(root).as_posix()).startswith(NO_MESSAGES):
            for line, text in _texts(ast.parse(path.read_text(encoding="utf-8"))):
                if len(text.split()) >= 5 and CODE.search(text) and "<su" not in text:
                    yield f"{name}:{line}", text
