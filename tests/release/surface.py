"""Lists everything that is public. `python tests/release/surface.py` writes the list to surface.txt."""

import ast
import dataclasses
import inspect
import typing
from pathlib import Path

import jaxepi as je
from jaxepi._cli.app import commands
from jaxepi._engines.stochastic.reed_frost import Escape
from jaxepi._inference.approximate.abc import AbcResult
from jaxepi._inference.result import FittedSeries
from jaxepi._inference.uncertainty.posterior import Posterior
from jaxepi._model.describe import Description
from jaxepi._studies import arguments, sources, verbs
from jaxepi._studies.saved_fit import SavedFit
from jaxepi._studies.schema import Changes, Section
from jaxepi._studies.study import Head
from jaxepi._studies.verbs import forecast, optimize
from jaxepi._thresholds.equilibria import Equilibria, Equilibrium

PINNED = Path(__file__).with_name("surface.txt")
# Only the library makes these, so their constructors are not public.
RESULTS = (
    je.PetabProblem,
    je.Run,
    je.Ensemble,
    je.Fit,
    je.Forecast,
    je.Backtest,
    je.Comparison,
    je.Policy,
    je.ParticleFilter,
)
PARTS_OF_RESULTS = (
    AbcResult,
    Description,
    Equilibria,
    Equilibrium,
    Escape,
    FittedSeries,
    Posterior,
    SavedFit,
)
# Tables that a validator checks, and that so appear in no annotation.
INNER_TABLES = {
    "data": sources.Source,
    "parameters.NAME": sources.ParameterColumn,
    "parameters.NAME.piecewise": Changes,
    "targets.NAME": arguments.TargetSection,
    "sweep.grid.NAME": arguments.Spaced,
    "backtest.origins": forecast.Origins,
    "optimize.limits.NAME": optimize.Limited,
}


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(kind):
    """The public fields, properties and methods of a class, with their values on the class."""
    names = {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    if dataclasses.is_dataclass(kind):
        names = {field.name for field in dataclasses.fields(kind)}
    ours = (base for base in kind.__mro__ if base.__module__.startswith("jaxepi"))
    names |= {name for base in ours for name in vars(base)}
    return {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}


def of_class(name, kind):
    if issubclass(kind, BaseException):
        yield f"{name} is a {', '.join(base.__name__ for base in kind.__bases__)}"
        return
    yield f"{name}, a result" if kind in RESULTS + PARTS_OF_RESULTS else name + signature(kind)
    for key, member in members(kind).items():
        yield f"{name}.{key}{signature(member) if callable(member) else ''}"


def of_module(module):
    for key in sorted(module.__all__):
        name, each = f"{module.__name__}.{key}", getattr(module, key)
        if isinstance(each, je.Model):
            for part in ("compartments", "parameters", "flows", "strata"):
                if names := getattr(each, part):
                    yield f"{name}.{part}: {', '.join(names)}"
        elif inspect.isclass(each):
            yield from of_class(name, each)
        else:
            yield name + (signature(each) if callable(each) else "")


def of_datasets():
    sir, people = je.models.sir, {"initial": {"I": 10}, "population": 100, "days": 2}
    outputs, betas = {"peak": je.peak("I"), "I": je.trajectory("I")}, {"beta": [0.2, 0.3]}
    ranges = {"a": (0, 1), "b": (0, 1)}

    def line(a, b):
        return a + 2 * b

    datasets = {
        "Run.to_xarray": je.simulate(sir, **people).to_xarray(),
        "sweep": je.sweep(sir, over=betas, outputs=outputs, **people),
        "sweep on a grid": je.sweep(sir, over=je.grid(betas), outputs=outputs, **people),
        "ensemble": je.ensemble(sir, over=betas, outputs=outputs, runs=2, engine="binomial", **people),
        "sobol": je.sobol(line, ranges=ranges, second_order=True, n=64),
        **{each.__name__: each(line, ranges=ranges, n=64) for each in (je.morris, je.prcc, je.dgsm)},
        "elasticities": je.elasticities(line, {"a": 1.0, "b": 1.0}),
    }
    for name, dataset in datasets.items():
        for key, variable in sorted(dataset.variables.items()):
            yield f"{name}: {key} over ({', '.join(variable.dims)})"
        yield f"{name}: attributes {', '.join(sorted(dataset.attrs))}"
    status = datasets["sweep"]["status"].attrs
    for code, meaning in zip(status["flag_values"], status["flag_meanings"].split(), strict=True):
        yield f"status {code}: {meaning}"


def of_commands():
    app = commands()
    for name in sorted(name for name in app if not name.startswith("-")):
        for argument in app[name].assemble_argument_collection(default_parameter=app.default_parameter):
            yield f"jaxepi {name} {' '.join(argument.names)}"


def of_table(place, annotation):
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        yield from (f"{place} = {choice!r}" for choice in inner)
    elif origin is None and inspect.isclass(annotation) and issubclass(annotation, Section):
        for name, field in sorted(annotation.model_fields.items()):
            key = f"{place}.{field.alias or name}".lstrip(".")
            yield key + " (required)" * field.is_required()
            yield from of_table(key, field.annotation)
    else:
        for each in inner:
            yield from of_table(f"{place}.NAME" if origin is dict else place, each)


def of_studies():
    tables = {"": Head} | {verb: verbs.section_of(verb) for verb in sorted(verbs.VERBS)} | INNER_TABLES
    return [line for place, table in tables.items() for line in of_table(place, table)]


def surface():
    parts = {module.__name__: of_module(module) for module in (je, je.models, je.plot)}
    parts["Parts of results"] = (line for kind in PARTS_OF_RESULTS for line in of_class(kind.__name__, kind))
    parts |= {"Datasets": of_datasets(), "Commands": of_commands(), "Keys of a study": of_studies()}
    return "\n".join("\n".join([f"# {title}", *lines, ""]) for title, lines in parts.items())


def extends(line, earlier):
    """Whether a signature takes every call that an earlier one took: keywords were added or made optional."""
    if "(" not in line or not line.endswith(")") or earlier.partition("(")[0] != line.partition("(")[0]:
        return False
    old, new = (ast.parse(f"def f({each.partition('(')[2]}: ...").body[0].args for each in (earlier, line))
    kept = [each.arg for each in old.kwonlyargs]
    pairs = zip(new.kwonlyargs, new.kw_defaults, strict=True)
    pairs = [(each, default) for each, default in pairs if each.arg in kept or default is None]
    required = [
        each.arg for each, default in zip(old.kwonlyargs, old.kw_defaults, strict=True) if not default
    ]
    pairs = [(each, None if each.arg in required else default) for each, default in pairs]
    new.kwonlyargs, new.kw_defaults = [each for each, _ in pairs], [default for _, default in pairs]
    return ast.dump(old) == ast.dump(new)


def pinned_anew():
    """The surface, and above each signature the released forms that it extends. Those lines stay."""
    found, lines = surface().splitlines(), []
    earlier = [line for line in PINNED.read_text(encoding="utf-8").splitlines() if line not in found]
    for line in found:
        lines += [*(each for each in earlier if extends(line, each)), line]
    return lines


if __name__ == "__main__":
    PINNED.write_text("\n".join([*pinned_anew(), ""]), encoding="utf-8")
