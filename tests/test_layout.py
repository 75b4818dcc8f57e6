"""What import-linter's layers cannot say."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

import grimp

from tests.helpers import ROOT


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("fsgl_cli", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    imports["fsgl_cli"] = set()  # it names the public API, which it loads on first use
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


def test_each_class_has_a_name_of_its_own():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "fsgl_cli").rglob("*.py"))
    names = Counter(
        node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
