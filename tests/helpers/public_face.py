"""Prints what a program can rely on: arguments, options and case keys. A release stores it."""

import inspect
import json

import typer.main

import fhn_dolfinx as fhn
from fhn_dolfinx.case.validation import all_keys


def interface(app):
    calls = (getattr(fhn, name) for name in fhn.__all__ if name != "Case")
    return {
        "names": fhn.__all__,
        "arguments": {
            call.__name__: [
                [p.name, p.kind.name, p.default is p.empty]
                for p in inspect.signature(call).parameters.values()
            ]
            for call in calls
            if not (isinstance(call, type) and issubclass(call, Exception))
        },
        "options": [
            f"{name} {option}"
            for name, command in typer.main.get_command(app).commands.items()
            for parameter in command.params
            for option in parameter.opts
        ],
        "keys": list(all_keys()),
    }


if __name__ == "__main__":
    from fhn_dolfinx.cli.arguments import app

    print(json.dumps(interface(app)))
