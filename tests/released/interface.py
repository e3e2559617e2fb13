"""What the package offers, as plain data. At a release: `python tests/released/interface.py NAME.json`."""

import argparse
import dataclasses
import inspect
import json
import sys
import warnings

import numpy as np

import kshape as ks
from kshape._cli.arguments import parser

MODULES = ("kernels", "tuning", "studies", "options", "tables")


def arguments(function):
    """By name: the position, or None if keyword-only, and the default."""
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name.startswith("_"):
            continue
        if parameter.kind is parameter.VAR_KEYWORD:
            found["**"] = {"position": None, "default": "{}"}
            continue
        found[parameter.name] = {
            "position": None if parameter.kind is parameter.KEYWORD_ONLY else position,
            "default": "required" if parameter.default is parameter.empty else repr(parameter.default),
        }
    return found


def described(value):
    if inspect.isfunction(value):
        return {"arguments": arguments(value)}
    if not inspect.isclass(value) or issubclass(value, Warning):
        return {}
    if issubclass(value, int):
        return {"codes": {member.name: int(member) for member in value}}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    own = {name: member for name, member in vars(value).items() if not name.startswith("_")}
    return {
        "attributes": sorted({name for name in [*fields, *own] if not name.startswith("_")}),
        "tuple": ", ".join(getattr(value, "_fields", ())),
        "arguments": arguments(value) if value not in (ks.Fit, ks.studies.Report) else {},
        "methods": {name: arguments(member) for name, member in own.items() if inspect.isfunction(member)},
    }


def names():
    modules = {"": ks} | {f"{name}.": getattr(ks, name) for name in MODULES}
    return {
        prefix + name: described(getattr(module, name))
        for prefix, module in modules.items()
        for name in module.__all__
    }


def flags():
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: {
            flag: {"required": action.required, "choices": list(action.choices or ())}
            for action in command._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, command in commands.choices.items()
    }


def example_reports():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (300, 2))
    y = np.sin(3 * x[:, 0]) + 0.3 * rng.normal(size=300)
    large = rng.uniform(-1, 1, 21_000)
    quotes = ks.options.VolatilityStates().quotes(80, strikes=16)
    shapes = "increasing and convex"
    yield "regression", ks.studies.regression(x[:, 0], y, shapes)
    yield "regression, d = 2", ks.studies.regression(x, y, shapes)
    yield "regression, large", ks.studies.regression(large, rng.normal(size=21_000), shapes)
    yield "portfolios", ks.studies.portfolios(rng.normal(size=(60, 5)), np.arange(5), shapes)
    yield "sdf", ks.studies.sdf(quotes, shapes, state="vix", grids=1, grid_points=8, progress=False)


def reports():
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.KshapeWarning)
        for name, report in example_reports():
            plain = report.to_dict()
            found[name] = {
                "keys": list(plain),
                "choices": list(plain["choices"]),
                "default table": list(report.to_frame()),
                "tables": {table: list(columns) for table, columns in plain["tables"].items()},
            }
    return found


if __name__ == "__main__":
    with open(sys.argv[1], "w") as file:
        json.dump({"names": names(), "flags": flags(), "reports": reports()}, file, separators=(",", ":"))
        file.write("\n")
