"""Today's public surface, described as the frozen records describe the release's.

Each `*_breaks` function lists the ways in which a program written for the record would now fail.
"""

import ast
import inspect
import re

import numpy as np
from typer.main import get_command

ANY = ...
"""In a recorded signature, a default whose value is not promised."""


def signature_breaks(function, recorded):
    """`recorded` is a signature as Python prints it, without `self`."""
    then = inspect.signature(eval(f"lambda {recorded}: None")).parameters
    now = {name: p for name, p in inspect.signature(function).parameters.items() if name != "self"}
    breaks = []
    for position, (name, old) in enumerate(then.items()):
        if old.kind is old.VAR_KEYWORD:
            breaks += [f"**{name} is gone"] * all(p.kind is not old.kind for p in now.values())
        elif (new := now.get(name)) is None:
            breaks.append(f"{name} is gone")
        elif new.kind not in (old.kind, old.POSITIONAL_OR_KEYWORD):
            breaks.append(f"{name} is now {new.kind.description}")
        elif old.kind is not old.KEYWORD_ONLY and list(now).index(name) != position:
            breaks.append(f"{name} has moved")
        elif old.default is not old.empty and new.default is new.empty:
            breaks.append(f"{name} is now required")
        elif old.default not in (old.empty, ANY) and new.default != old.default:
            breaks.append(f"the default of {name} was {old.default!r}, and is {new.default!r}")
    return breaks + [
        f"{name} is new and required"
        for name, p in now.items()
        if name not in then
        and p.default is p.empty
        and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def member_breaks(owner, members):
    """Each member is an attribute's name, or a method's name and signature."""
    breaks = []
    for member in members:
        name, _, arguments = member.partition("(")
        if not (hasattr(owner, name) or _instances_have(owner, name)):
            breaks.append(f"{name} is gone")
        elif arguments:
            found = signature_breaks(getattr(owner, name), arguments[:-1])
            breaks += [f"{name}(): {each}" for each in found]
    return breaks


def _instances_have(kind, name):
    """Whether a class declares a field of this name, or assigns it to `self`."""
    return inspect.isclass(kind) and any(
        name in inspect.get_annotations(base) or name in _assigned(base) for base in kind.__mro__
    )


def _assigned(kind):
    if not kind.__module__.startswith("epijax"):
        return set()
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    return {n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}


def model_breaks(kind, recorded):
    """`values` holds the defaults of parameters and options, where they are plain values."""
    model = kind()
    breaks = [
        f"scenario {name} is gone" for name in recorded["scenarios"] if name not in kind.scenarios
    ]
    for name, old in recorded["values"].items():
        if not hasattr(model, name):
            breaks.append(f"{name} is gone")
        elif old is not None and not _same(getattr(model, name), old):
            breaks.append(f"the default of {name} was {old}, and is {getattr(model, name)}")
    settings = [
        (symbol, getattr(model, name, None)) for symbol, name in recorded["symbols"].items()
    ]
    settings += [(name, each) for name, choices in recorded["choices"].items() for each in choices]
    for name, value in settings:
        try:
            model.set(**{name: value})
        except ValueError as error:
            breaks.append(f"{name} cannot be set: {error}")
    return breaks


def _same(value, old):
    if isinstance(old, str):
        return str(value) == old
    return np.shape(value) == np.shape(old) and np.allclose(value, old, rtol=1e-12, atol=0)


def commands(app):
    """By command, its flags with what each takes, and how many arguments it requires."""
    top = get_command(app)
    return {
        name: {
            "flags": {
                flag: "nothing" if p.is_flag else "values" if p.multiple else "a value"
                for p in command.params
                for flag in p.opts
                if flag.startswith("-")
            },
            "required": sum(p.required for p in command.params),
        }
        for name, command in {"epijax": top, **top.commands}.items()
    }


def command_breaks(now, recorded):
    breaks = [f"{name} is gone" for name in recorded if name not in now]
    for name in recorded.keys() & now.keys():
        if now[name]["required"] > recorded[name]["required"]:
            breaks.append(f"{name} requires more")
        for flag, took in recorded[name]["flags"].items():
            takes = now[name]["flags"].get(flag)
            if takes != took and (took, takes) != ("a value", "values"):
                breaks.append(f"{name} {flag} " + (f"now takes {takes}" if takes else "is gone"))
    return breaks


def study_keys(schema):
    """A JSON schema's keys by dotted path, with any `default`, `words` and `required`."""

    def forms(node):
        if "$ref" in node:
            return forms(schema["$defs"][node["$ref"].rpartition("/")[2]])
        inner = [*node.get("anyOf", ()), *node.get("oneOf", ())]
        inner += [node.get("items"), node.get("additionalProperties")]
        return [node, *(form for each in inner if isinstance(each, dict) for form in forms(each))]

    def keys(node, prefix):
        for table in forms(node):
            for name, value in table.get("properties", {}).items():
                words = [w for form in forms(value) for w in form.get("enum", [form.get("const")])]
                facts = {
                    "default": value.get("default"),
                    "words": [word for word in words if word],
                    "required": name in table.get("required", ()) or None,
                }
                yield prefix + name, {k: v for k, v in facts.items() if v not in (None, "", [], {})}
                yield from keys(value, f"{prefix}{name}.")

    return dict(keys(schema, ""))


def study_key_breaks(now, recorded):
    breaks = [f"{key} is gone" for key in recorded if key not in now]
    for key, new in now.items():
        old, table = recorded.get(key, {}), re.sub(r"\.?[^.]*$", "", key)
        if new.get("required") and not old.get("required") and table in (*recorded, ""):
            breaks.append(f"{key} is now required")
        if "default" in old and new.get("default") != old["default"]:
            breaks.append(f"the default of {key} was {old['default']}, and is {new.get('default')}")
        if "words" in new:
            lost = [word for word in old.get("words", ()) if word not in new["words"]]
            breaks += [f"{key} cannot be {word}" for word in lost]
    return breaks
