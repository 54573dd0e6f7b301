"""Every public name documents its arguments and its result, and the examples in docstrings run."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import shutil
import textwrap
from pathlib import Path

import pytest

import jaxmjp as mjp
from jaxmjp.samplers.base import AbstractSampler
from jaxmjp.samplers.paper.algorithms import AbstractPathKernel

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(mjp.__path__, "jaxmjp.")
    if found.name != "jaxmjp.__main__"
]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]
assert EXAMPLES, "with none, pytest would skip the test"
# Made by the package and never by a user, so that their constructors are not public.
RESULTS = (mjp.FitResult, mjp.FitStatus, mjp.Likelihood, mjp.Path, mjp.Posterior, mjp.Posteriors, mjp.Status)
# Built by a user, but called only by the package. The hooks of a scheme are documented on their base class.
SETTINGS = (AbstractSampler, AbstractPathKernel, mjp.AbstractScheme)


def public():
    """Each name, with the functions of a module, and the methods and properties that a class defines."""
    for name in mjp.__all__:
        thing = getattr(mjp, name)
        yield name, thing
        if inspect.ismodule(thing):
            yield from ((f"{name}.{member}", getattr(thing, member)) for member in thing.__all__)
        elif inspect.isclass(thing) and (thing in SETTINGS or not issubclass(thing, SETTINGS)):
            for node in ast.parse(inspect.getsource(thing)).body[0].body:
                if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                    yield f"{name}.{node.name}", getattr(thing, node.name)


PUBLIC = dict(public())


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_and_its_result(name):
    thing = PUBLIC[name]
    is_class = inspect.isclass(thing)
    # A method may inherit its docstring, but a class's would be that of an Equinox module.
    docstring = inspect.cleandoc(thing.__doc__ or "") if is_class else inspect.getdoc(thing)
    assert docstring
    if not callable(thing) or thing in RESULTS or (is_class and issubclass(thing, Exception)):
        return
    signature = inspect.signature(thing)
    documented = re.findall(r"^    \*{0,2}(\w+):", section(docstring, "Args"), re.MULTILINE)
    assert set(documented) == set(signature.parameters) - {"self"}
    assert is_class or signature.return_annotation is None or section(docstring, "Returns")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name.removeprefix("jaxmjp."))
def test_an_example_prints_what_it_shows(example, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[2] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    example.globs = {}  # not its module's, which a reader does not have
    exec(textwrap.dedent(mjp.__doc__.partition("assume:")[2]), example.globs)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
