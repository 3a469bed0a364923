"""Every public name has a NumPy-style docstring that is true to its signature, and examples that
run by themselves after `import estlimits as el`."""

import doctest
import importlib
import inspect
import re
import shutil
import types

import pytest

import estlimits as el
from helpers import ROOT

SUBMODULES = ("figures", "simulation", "studies", "testing")
MODULES = ("estlimits", *(f"estlimits.{name}" for name in SUBMODULES), "waveforms")
# What solvers ask of a test. docs/plug-ins.md describes these.
HOOKS = {"batch", "decide", "floor", "background_doubts", "background_warnings"}
# Releases had these names, so they stay, but they serve the package and have no full docstring.
UNDOCUMENTED = {
    "depth",
    "detection_region",
    "from_floor",
    "ladder_from",
    "livetime_ratio_needed",
    "observed_region",
    "of",
    "ratio",
    "regions_around",
    "select",
    "share_nearer_than",
    "statistic_past",
    "weight_from",
}
# Users get these from a function, so their docstrings list attributes and not parameters.
RECORDS = {el.Injections, el.Limit, el.Results, el.Significance, el.studies.Study}
METHOD_TYPES = (types.FunctionType, classmethod, staticmethod)


def public_methods(cls):
    """List the methods that a class defines for its users."""
    names = [name for name in vars(cls) if not name.startswith(("_", "test_"))]
    methods = [name for name in names if isinstance(vars(cls)[name], METHOD_TYPES)]
    return [name for name in methods if name not in HOOKS | UNDOCUMENTED]


def public_callables():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing
            for method in public_methods(thing) if inspect.isclass(thing) else ():
                yield f"{module.__name__}.{name}.{method}", getattr(thing, method)


PUBLIC = dict(public_callables())


def docstring(name):
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def sections(name):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring(name), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names in a section that have an indented description."""
    heads = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", section, re.MULTILINE)
    return {name.strip("\\* ") for head in heads for name in head.split(",")}


def parameters(thing):
    if thing in RECORDS or (inspect.isclass(thing) and not inspect.isfunction(thing.__init__)):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """What `estlimits demo` saves, from fewer injections and trials."""
    quick = {"simulation.injections": 5000, "robbins_monro.tolerance": 0.03}
    folder = tmp_path_factory.mktemp("demo")
    el.save(el.run(ROOT / "estlimits/cli/demo.toml", overrides=quick), folder, report=False)
    return folder


def test_methods_are_found_and_internal_ones_are_not():
    assert {"estlimits.Injections.from_hrss", "estlimits.Background.rank"} <= set(PUBLIC)
    assert not {"estlimits.Background.ratio", "estlimits.Background._cuts_at"} & set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_matches_the_signature(name):
    thing, found = PUBLIC[name], sections(name)
    assert re.match(r".+\.\n\n", docstring(name)), "start with a summary of one line"
    assert entries(found.get("Parameters", "")) == parameters(thing)
    if inspect.isclass(thing):
        fields = {field for cls in thing.__mro__ for field in inspect.get_annotations(cls)}
        assert entries(found.get("Attributes", "")) <= fields | set(dir(thing))
        assert "Attributes" in found or thing not in RECORDS
    elif inspect.signature(thing).return_annotation is not None:
        assert "Returns" in found


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch, request):
    assert ">>> " in sections(name).get("Examples", "")
    monkeypatch.chdir(tmp_path)
    if "`estlimits demo`" in docstring(name):
        shutil.copytree(request.getfixturevalue("demo"), "outputs/demo")
    examples = doctest.DocTestParser().get_doctest(docstring(name), {"el": el}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    outcome = runner.run(examples, out=report.append)
    assert not outcome.failed, "".join(report)
