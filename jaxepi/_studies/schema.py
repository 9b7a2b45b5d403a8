"""The pieces from which the tables of a study are declared, and their errors in plain words."""

import contextlib
import datetime
import inspect
import itertools
import re
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, TypeVar
from unicodedata import normalize

import pydantic
from pydantic import BeforeValidator, Field

from jaxepi._errors import InputError, meant, unknown_name
from jaxepi._model.inputs.addresses import SERIES_FIELDS
from jaxepi._model.inputs.calendar import is_date
from jaxepi._model.inputs.schedules import Daily, Piecewise, Schedule, Smooth
from jaxepi._model.numbers import brief

T = TypeVar("T")
Document = dict[str, Any]  # a table of TOML or JSON, as it was read
Keywords = dict[str, Any]  # for a function of the library, which checks them

# Keys that TOML files under the last [table] above them, if they are written too low.
_TOP_KEYS = ("model", "population", "start", "end", "days", "seed", "rtol", "title")
_MOST_PROBLEMS = 5
# What may follow the name of a schedule or a series, and a dot.
_PART = re.compile(rf"(values|times|{'|'.join(SERIES_FIELDS)})($|\[)")
SCHEDULES = {"piecewise": Piecewise, "smooth": Smooth, "daily": Daily}
# Where pydantic's own words are Python's and not TOML's.
_EXPECTED = {
    "dict_type": "a table",
    "model_type": "a table",
    "string_type": "in quotes",
    "too_short": "filled in",
}


class Section(pydantic.BaseModel):
    """A table of a study. Unknown keys are refused, and text is never taken for a number.

    One that the library takes as an object of its own has a method `argument(study, name)`, which makes that.
    Keys that depend on each other are checked in `model_post_init`. Like validators, that raises `InputError`
    with whole sentences; `checked` adds where the fault lies.
    """

    model_config = pydantic.ConfigDict(
        extra="forbid",
        strict=True,
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        serialize_by_alias=True,
    )

    @classmethod
    def valid_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        if isinstance(table, dict):
            table = once_each((meant(key, cls.valid_keys()), x) for key, x in table.items())
            for key in table:
                if key not in cls.valid_keys():
                    raise misplaced(key) or unknown_name("key", key, cls.valid_keys())
            for name in table.keys() & cls.model_fields.keys():
                table[name] = meant(table[name], _choices(cls.model_fields[name].annotation))
        return table

    def given(self, *names: str) -> Keywords:
        """Those of the named keys that have a value, as keywords. The library's defaults serve the rest."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def exactly_one(self, *names: str) -> str:
        """The one of these keys that is given."""
        given = list(self.given(*names))
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise InputError(f"Give one of {', '.join(names)}{found}.")
        return given[0]

    def only_with(self, needs: str, has_it: object, *names: str) -> None:
        """Refuse these keys unless the table has what they need."""
        for name in () if has_it else self.given(*names):
            raise InputError(f"{name} goes with {needs}. Give both, or leave it out.")


S = TypeVar("S", bound=Section)


def with_keys(kinds: Mapping[str, Any]) -> Callable[[type[S]], type[S]]:
    """Gives a table an optional key of each of these types, unless it declares that key itself."""

    def extended(table: type[S]) -> type[S]:
        keys: Keywords = {k: (x | None, None) for k, x in kinds.items() if k not in table.model_fields}
        return pydantic.create_model(table.__name__, __base__=table, __module__=table.__module__, **keys)

    return extended


def with_keys_of(*calls: Callable[..., object], but: Sequence[str] = ()) -> Callable[[type[S]], type[S]]:
    """Gives a verb's table an optional key for each keyword of `calls` that is a plain number or a flag."""
    kinds = {
        name: kind
        for call in calls
        for name, each in inspect.signature(call).parameters.items()
        for plain, kind in {int: Count, float: Positive, bool: bool}.items()
        if each.annotation in (plain, plain | None) and name not in (*_TOP_KEYS, "progress", *but)
    }
    return with_keys(kinds)


def once_each(entries: Iterable[tuple[str, T]]) -> dict[str, T]:
    """A table of these entries. TOML cannot see that two spellings are the same key."""
    found: dict[str, T] = {}
    for name, value in entries:
        if name in found:
            raise InputError(f"{name!r} is given twice. Keep one.")
        found[name] = value
    return found


def _choices(annotation: object) -> list[str]:
    """The words that a key of this type may hold, if they are fixed."""
    inner = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return [each for each in inner if isinstance(each, str)]
    return [word for each in inner for word in _choices(each)]


def misplaced(key: str) -> InputError | None:
    if key not in _TOP_KEYS:
        return None
    return InputError(f"The key {key!r} does not belong here. Move it to the top, above the first [table].")


def checked(kind: type[S], table: object, *place: str) -> S:
    """`table` as a `kind`, or an error that names each faulty key. `place` is the path to the table."""
    try:
        return kind.model_validate(table)
    except pydantic.ValidationError as error:
        problems = [_error_message((*place, *each["loc"]), each) for each in error.errors()]
        raise InputError("\n".join(list(dict.fromkeys(problems))[:_MOST_PROBLEMS])) from None


def _error_message(place: Sequence[str | int], problem: Mapping[str, Any]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).removeprefix(".")
    if problem["type"] == "missing":
        return f"The key {key} is missing."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
    expected = _EXPECTED.get(problem["type"]) or problem["msg"].removeprefix("Input should be ")
    return f"{key} must be {expected}, but it is {shown(problem['input'])}."


@contextlib.contextmanager
def prefixed(place: object) -> Iterator[None]:
    """Say where an `InputError` arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def shown(value: object) -> str:
    """A value much as the study spells it."""
    return str(value).lower() if isinstance(value, bool | datetime.date | datetime.time) else brief(value)


def is_number(value: object) -> bool:
    return type(value) is float or (type(value) is int and abs(value) < 1e308)


def leaves(value: object) -> list:
    """The values within nested lists and tables."""
    if not isinstance(value, list | dict):
        return [value]
    return [leaf for each in (value.values() if isinstance(value, dict) else value) for leaf in leaves(each)]


def numbers(value: T, what: str = "It") -> T:
    """A number, lists of them, or a table of them by stratum. TOML's true is no number."""
    for each in itertools.filterfalse(is_number, leaves(value)):
        quoted = " Leave out the quotation marks." if isinstance(each, str) and each[:1].isdigit() else ""
        raise InputError(f"{what} must be a number, but it is {shown(each)}.{quoted}")
    return value


def _date(value: object) -> datetime.date:
    try:
        text = str(value) if isinstance(value, str | datetime.date) else ""
        return datetime.datetime.fromisoformat(normalize("NFKC", text).strip()).date()
    except ValueError:
        raise InputError(f"Write a date as 2020-03-23, not as {shown(value)}.") from None


def _float_to_int(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def flattened(table: T) -> T | Document:
    """`initial.E = ...` and `a.values = ...`, which TOML nests, as if their keys were quoted."""
    if not isinstance(table, dict):
        return table
    entries: list[tuple[str, object]] = []
    for key, value in table.items():
        is_nested = isinstance(value, dict) and (key == "initial" or (value and all(map(_PART.match, value))))
        entries += [(f"{key}.{k}", x) for k, x in flattened(value).items()] if is_nested else [(key, value)]
    return once_each(entries)


def _range(value: object) -> tuple[object, ...] | None:
    if value == "bounds":
        return None
    if isinstance(value, list) and len(value) == 2 and all(map(is_date, value)):  # for the time of a change
        return tuple(value)
    if not (isinstance(value, list) and len(value) in (2, 3) and all(map(is_number, value[:2]))):
        raise InputError(f'Give a range as [low, high], [low, high, "log"] or "bounds", not {shown(value)}.')
    if value[2:] not in ([], ["log"]):
        raise InputError(f'Only "log" may follow low and high, not {shown(value[2])}.')
    return tuple(value)


def _ranges(value: object) -> object:
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return dict.fromkeys(value, "bounds")
    return flattened(value)


class Distribution(dict[str, object]):
    """`{ distribution = "gamma", a = 4, scale = 0.05 }`, kept as the study has it for `result.json`."""

    def argument(self, *_: object) -> object:
        from scipy import stats

        known = {
            k: x for k, x in vars(stats).items() if isinstance(x, stats.rv_continuous | stats.rv_discrete)
        }
        arguments = dict(self)
        if not isinstance(name := arguments.pop("distribution", None), str):
            raise InputError('Name the distribution, as in { distribution = "gamma", a = 4, scale = 0.05 }.')
        if name not in known:
            raise unknown_name("SciPy distribution", name, known)
        numbers(arguments, "Each argument")
        with contextlib.suppress(TypeError, ValueError):
            low, high = (distribution := known[name](**arguments)).support()
            if low < high and all(map(is_number, arguments.values())):
                return distribution
        needs = f" It needs {known[name].shapes}." if known[name].shapes else ""
        raise InputError(f"These are not valid arguments for SciPy's {name!r}: {shown(arguments)}.{needs}")


def _distribution_or_range(value: object, as_range: Callable[[object], object]) -> object:
    if not isinstance(value, dict):
        return as_range(value)
    Distribution(value).argument()
    return Distribution(value)


def checked_by(parse: Callable[..., object]) -> pydantic.AfterValidator:
    """Refuses what `parse` refuses, but keeps the value as the study has it, for `result.json`."""

    def check(value: T) -> T:
        parse(value)
        return value

    return pydantic.AfterValidator(check)


Date = Annotated[datetime.date, BeforeValidator(_date)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_float_to_int)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_float_to_int)]
Positive = Annotated[float, Field(gt=0)]
Numbers = Annotated[Any, checked_by(numbers)]
Names = Annotated[list[str], Field(min_length=1), BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
Pair = Annotated[list[T], Field(min_length=2, max_length=2)]
Named = Annotated[dict[str, T], Field(min_length=1)]
# A table whose keys name inputs: beta, initial.E, "a.values[0]".
ByInput = Annotated[Named[T], BeforeValidator(flattened)]
Range = Annotated[object, BeforeValidator(_range), pydantic.PlainSerializer(lambda span: span or "bounds")]
# As the library takes `ranges=` and `unknowns=`. A list of names stands for their declared bounds.
_Ranges = Annotated[Named[T], BeforeValidator(_ranges)]
Ranges = _Ranges[Range]
Distributions = _Ranges[Annotated[Range, pydantic.WrapValidator(_distribution_or_range)]]


class Changes(Section):
    """A piecewise or smooth schedule."""

    times: list[Annotated[object, checked_by(lambda x: isinstance(x, datetime.date | str) or numbers(x))]]
    values: Numbers


def schedule(table: dict[str, object], what: str) -> Schedule:
    if len(table) != 1 or "values" in table:
        example = f"{what.rpartition('.')[2]}.piecewise = {{ times = [30], values = [3, 1] }}"
        raise InputError(f"{what}: Give one schedule, as in {example}.")
    ((kind, given),) = table.items()
    if kind not in SCHEDULES:
        raise unknown_name("key", kind, [*SCHEDULES, *["column"] * what.startswith("parameters")], what)
    with prefixed(f"{what}.{kind}"):
        return Daily(numbers(given)) if kind == "daily" else SCHEDULES[kind](**dict(checked(Changes, given)))


class Extensible(Section):
    """A table with `end` or `days`. A verb may run past the study's own end, which is often a fit's."""

    needs_span: ClassVar[bool] = True

    end: Date | None = None
    days: Count | None = None

    def model_post_init(self, context: object) -> None:
        if self.end and self.days:
            raise InputError("Give either end or days, not both.")
