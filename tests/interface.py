"""Describes the public interface of whichever estlimits is imported, as plain data.

Each folder of tests/formats has an interface.json that describes its release. In a checkout of that
release, it is made by `PYTHONPATH=. python path/to/this/file`.
"""

import dataclasses
import importlib
import inspect
import json
import typing

import pydantic
import typer

from estlimits.cli.commands import app
from estlimits.config.schema import Config

MODULES = [
    "estlimits",
    "estlimits.figures",
    "estlimits.simulation",
    "estlimits.studies",
    "estlimits.testing",
    "waveforms",
]
SPECIAL_METHODS = {"__call__", "__getitem__", "__iter__", "__len__"}


def parameters(function):
    """Each one as "name kind required" or "name kind optional", in the order of their positions."""
    described = []
    for p in inspect.signature(function).parameters.values():
        is_required = p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        described.append(f"{p.name} {p.kind.name} {'required' if is_required else 'optional'}")
    return described


def members(cls):
    """The public members that a class has from this project, and not from a library's base."""
    own = [base for base in cls.__mro__ if base.__module__.startswith(("estlimits", "waveforms"))]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_") or name in SPECIAL_METHODS)


def python_names():
    """Each public name and member, with its parameters, or None if it is not called."""
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_builtin = inspect.isclass(value) and issubclass(value, Exception)
            is_builtin = is_builtin and not inspect.isfunction(value.__init__)
            names[path] = parameters(value) if callable(value) and not is_builtin else None
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                is_method = inspect.isfunction(method) or inspect.ismethod(method)
                names[f"{path}.{member}"] = parameters(method) if is_method else None
    return names


def dataclass_fields():
    return {
        f"{module.__name__}.{name}": [field.name for field in dataclasses.fields(value)]
        for module in map(importlib.import_module, MODULES)
        for name in module.__all__
        if dataclasses.is_dataclass(value := getattr(module, name))
    }


def commands():
    """Each command's arguments and flags, in the form that `parameters` gives."""
    program = typer.main.get_command(app)
    described = {}
    for name, command in {"estlimits": program, **program.commands}.items():
        described[name] = []
        for p in command.params:
            need = "required" if p.required else "optional"
            if p.param_type_name == "argument":
                kind = "VAR_POSITIONAL" if p.nargs == -1 else "POSITIONAL_ONLY"
                described[name].append(f"{p.name} {kind} {need}")
            else:
                kind = "SWITCH" if p.is_flag else "REPEATED_FLAG" if p.multiple else "FLAG"
                described[name] += [f"{flag} {kind} {need}" for flag in p.opts + p.secondary_opts]
    return described


def sections_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [section for part in typing.get_args(annotation) for section in sections_in(part)]


def config_keys(section=Config, path="config"):
    """Each section's keys, in the form that `parameters` gives."""
    section.model_rebuild()
    described = {path: []}
    for name, field in section.model_fields.items():
        key = field.alias or name
        described[path].append(f"{key} KEY {'required' if field.is_required() else 'optional'}")
        for inner in sections_in(field.annotation):
            # A key may take one of several kinds of table, which their first keys tell apart.
            is_table = field.annotation in (inner, inner | None, list[inner])
            suffix = "" if is_table else f"{{{next(iter(inner.model_fields))}}}"
            described |= config_keys(inner, f"{path}.{key}{suffix}")
    return described


PARTS = {
    "python": python_names,
    "fields": dataclass_fields,
    "commands": commands,
    "config": config_keys,
}

if __name__ == "__main__":
    released = {part: describe() for part, describe in PARTS.items()}
    print(json.dumps(released, indent=1))
