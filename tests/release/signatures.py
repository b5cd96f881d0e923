"""The public names with their parameters, and the commands with their flags.

Each name has {parameter: facts}, where the facts are words that must all still hold in a later release.
"""

import dataclasses
import inspect

import click

import msifs
import msifs.readers
from tests.release import public

_SPECIAL = "__enter__", "__exit__", "__getitem__", "__iter__", "__len__"
_OF_READERS = "Batch", "Batch.of", "Description", "Format", "Reader.read"  # a Batch's other methods serve the engine
_PLAIN = bool | int | float | str | None


def _parameters(function):
    found = {}
    for at, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found["*" if each.kind is each.VAR_POSITIONAL else "**"] = "optional"
            continue
        facts = [] if each.kind is each.KEYWORD_ONLY else [f"position={at}"]
        facts += [] if each.kind is each.POSITIONAL_ONLY else ["keyword"]
        facts += [] if each.default is each.empty else ["optional"]
        facts += [f"default={each.default!r}"] if isinstance(each.default, _PLAIN) else []
        found[each.name] = " ".join(facts)
    return found


def _member(value):
    if inspect.isclass(value) and issubclass(value, BaseException):
        return {"(bases)": " ".join(base.__name__ for base in value.__mro__)}
    if inspect.isroutine(value) or dataclasses.is_dataclass(value):
        return _parameters(value)
    # Users get a Dataset or a Study from a function, so their constructors are not public.
    return {"(kind)": "class" if inspect.isclass(value) else "value"}


def _python():
    found = {f"msifs.{name}": _member(getattr(msifs, name)) for name in msifs.__all__}
    for owner in msifs.Dataset, msifs.Study:
        for name in dir(owner):
            if name in _SPECIAL or not name.startswith("_"):
                found[f"{owner.__name__}.{name}"] = {} if name in _SPECIAL else _member(getattr(owner, name))
    for path in _OF_READERS:
        owner, _, name = path.partition(".")
        owner = getattr(msifs.readers, owner)
        found[f"msifs.readers.{path}"] = _member(getattr(owner, name) if name else owner)
    return found


def _flags(command, context):
    found, arguments = {}, 0
    for each in command.get_params(context):
        facts = [f"values={0 if getattr(each, 'is_flag', False) else each.nargs}"]
        facts += ["optional"] * (not each.required) + ["repeated"] * each.multiple
        facts += [f"choice={name}" for name in getattr(each.type, "choices", ())]
        arguments += (is_argument := isinstance(each, click.Argument))
        names = [f"argument {arguments}"] if is_argument else each.opts + each.secondary_opts
        found |= dict.fromkeys(names, " ".join(facts))
    return found


def _commands():
    group = public.command_line()
    context = click.Context(group, **group.context_settings)
    own = {f"msifs {name}": _flags(group.get_command(context, name), context) for name in group.list_commands(context)}
    return {"msifs": _flags(group, context)} | own


def current():
    return _python() | _commands()


def broken(recorded, found):
    """What would stop a program that was written against the record."""
    causes = [f"{name} is gone" for name in recorded if name not in found]
    for name in recorded.keys() & found.keys():
        for parameter, facts in recorded[name].items():
            if lost := set(facts.split()) - set(found[name].get(parameter, "").split()):
                causes.append(f"{name}: {parameter} has lost {' '.join(sorted(lost))}")
        for parameter, facts in found[name].items():
            if parameter not in recorded[name] and "optional" not in facts.split():
                causes.append(f"{name}: {parameter} is new and required")
    return sorted(causes)
