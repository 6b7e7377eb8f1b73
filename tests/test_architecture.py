"""The rules of docs/architecture.md that the layers' contract does not cover."""

import ast
import inspect
import typing
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

import pyrossm
from pyrossm.kalman.types import MATRICES
from pyrossm.model.base import ModelBase
from pyrossm.model.parameters import Parameters

PACKAGE = Path(pyrossm.__file__).parent


def nodes(kind, outside=()):
    for path in sorted(PACKAGE.rglob("*.py")):
        if path.relative_to(PACKAGE).parts[0] not in outside:
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, kind):
                    yield f"{path.relative_to(PACKAGE)}:{node.lineno}", node


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for type checking."""
    graph = grimp.build_graph("pyrossm", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert set(TopologicalSorter(imports).static_order()) == graph.modules


def test_other_layers_read_no_private_member_of_a_model():
    """A family may use its own, as a subclass."""
    members = {name for cls in (ModelBase, Parameters) for name in vars(cls)}
    members |= {*ModelBase.__annotations__, *Parameters.__annotations__, "_like", "_untouched"}
    private = {name for name in members if name[0] == "_" and name[1] != "_"}
    found = [
        at
        for at, node in nodes(ast.Attribute, outside=["model"])
        if node.attr in private
        and ast.unparse(node.value) not in ("self", "super()", "StateSpaceModel")
    ]
    assert not found


def test_other_layers_do_not_know_that_the_parameters_are_linear():
    below, design = ["kalman", "model"], ("terms", "pattern", "linear", "coefficients", "dual")
    found = [at for at, node in nodes(ast.Attribute, below) if node.attr in design]
    found += [at for at, node in nodes(ast.ImportFrom, below) if node.module.endswith(".linear")]
    assert not found


def test_no_system_is_read_by_position():
    found = [at for at, node in nodes(ast.Subscript) if ast.unparse(node.value).endswith("system")]
    assert not found


def public_functions():
    for module in (pyrossm, pyrossm.families, pyrossm.plot):
        for name in module.__all__:
            found = getattr(module, name)
            members = inspect.getmembers(found) if inspect.isclass(found) else [("", found)]
            for key, member in members:
                own = inspect.isfunction(member) and member.__module__.startswith("pyrossm")
                if own and (not key.startswith("_") or key in ("__init__", "__call__")):
                    yield pytest.param(member, id=f"{name}.{key}")


@pytest.mark.parametrize("function", list(public_functions()))
def test_public_annotations_resolve_and_data_have_a_type(function):
    hints = typing.get_type_hints(function)
    assert "return" in hints
    assert hints.get("y") is not typing.Any


def test_the_matrices_are_named_arguments():
    assert set(MATRICES) <= set(inspect.signature(pyrossm.StateSpaceModel).parameters)


@pytest.mark.parametrize(("method", "names"), [("update", "yuv"), ("forecast", "uv")])
def test_one_new_value_may_be_typed_as_a_number(method, names):
    hints = typing.get_type_hints(getattr(pyrossm.Fit, method))
    assert all(float in typing.get_args(hints[name]) for name in names)
