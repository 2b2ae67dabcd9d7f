"""No public name or argument may go. Run this module to record new ones."""

import dataclasses
import inspect
import json
from pathlib import Path
from types import ModuleType

import jaxda

RECORD = Path(__file__).with_name("interface.json")


def public(module=jaxda):
    for name in module.__all__:
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from public(value)
        else:
            yield f"{module.__name__}.{name}", value


def arguments(function):
    """Each one's name, after its position if it has one, and with `=` if it is optional."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return [
        f"{k}:" * (p.kind == p.POSITIONAL_OR_KEYWORD) + p.name + "=" * (p.default is not p.empty)
        for k, p in enumerate(parameters)
    ]


def interface():
    found = {}
    for name, value in public():
        built_in = inspect.isclass(value) and not inspect.isfunction(value.__init__)
        found[name] = [] if built_in else arguments(value)
        if inspect.isclass(value) and not issubclass(value, Exception):
            fields = (
                [f.name for f in dataclasses.fields(value)]
                if dataclasses.is_dataclass(value)
                else []
            )
            for member in sorted({*fields, *dir(value)}):
                if not member.startswith("_"):
                    method = inspect.getattr_static(value, member, None)
                    found[f"{name}.{member}"] = (
                        arguments(method) if inspect.isfunction(method) else []
                    )
    return found


def test_nothing_that_was_released_has_gone():
    now = interface()
    for name, before in json.loads(RECORD.read_text()).items():
        assert name in now, f"{name} has gone"
        gone = [a for a in before if a not in now[name] and a + "=" not in now[name]]
        required = [a for a in now[name] if not a.endswith("=") and a not in before]
        assert not gone and not required, f"{name} lost {gone} or now requires {required}"


def test_everything_public_is_recorded_and_has_a_docstring():
    assert interface() == json.loads(RECORD.read_text()), "run `python -m tests.test_interface`"
    assert [name for name, value in public() if not value.__doc__] == []


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(args)}" for name, args in interface().items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
