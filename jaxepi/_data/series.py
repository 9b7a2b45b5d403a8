"""One number for each date: what tells several apart, and whether their sum would count people twice."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from jaxepi._data.numbers import is_missing, is_number
from jaxepi._data.options import listed
from jaxepi._data.records import Records
from jaxepi._data.spellings import is_date
from jaxepi._data.table import COUNT_ADVICE, MOST_LABELS, SECTION, SUBCOLUMN
from jaxepi._data.timeline import are_weeks, changes_of_period, names_edge
from jaxepi._data.words import fold, is_just, quoted, says, some
from jaxepi._errors import InputError
from jaxepi._model import band
from jaxepi._words import counted

Labels = list[tuple[str, list[str]]]  # keys for `where`, each with its values
_REMEDY = "Choose it alone with `where`, as in {}, or list there the parts to add."
# Limits on the search for totals: dates, cells, rows tried as totals, and rows tried as parts of a subtotal.
_DATES, _CELLS, _CANDIDATES, _PARTS = 300, 20_000, 12, 60
# Relative tolerance of a total with 1, 2, 3, 4, and more parts: it may include cases of unknown place.
_TOLERANCE = (0, 0.002, 0.002, 0.002, 0.01)


def one_per_date(records: Records, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted times and the number for each. They are distinct, unless they are `replicates`."""
    when, table = records.when, records.table
    order = np.argsort(when, kind="stable")[: np.count_nonzero(~np.isnan(when))]
    ordered = when[order]
    if records.options.replicates:
        return ordered, values[order]
    if (is_new := np.append(True, ordered[1:] > ordered[:-1])).all():
        _check_meaning(records, summed=False)
        return ordered, values[order]
    codes, dates = np.cumsum(is_new) - 1, ordered[is_new]
    sizes, sums = np.bincount(codes), np.bincount(codes, values[order])
    fullest = dates[sizes.argmax()]
    cells, label = np.flatnonzero(when == fullest), records.times.label(fullest)
    if table.across:
        row, place = np.divmod(cells, len(records.columns))
        parts = table.subcolumns.codes[records.offsets[place]] if table.subcolumns else 0 * place
        if len(set(zip(row, parts, strict=True))) < len(cells):
            raise InputError(f"{label} heads several columns. Keep one, or name them in the row below.")
    _check_period_lengths(records)
    if not records.options.sum_rows:
        raise InputError(_explain_repeats(records, cells, values, label))
    if _check_meaning(records, summed=True):
        return dates, sums
    _check_no_total(records, values, cells)
    incomplete = np.isnan(sums) & (np.bincount(codes, np.isnan(values[order])) < sizes)
    for warning, found in (
        ("A part is missing on {}, so the sum is missing there too.", dates[incomplete]),
        (f"The sum has fewer than {sizes.max()} rows on {{}}.", dates[sizes < sizes.max()]),
    ):
        if len(found):
            first = records.times.label(found[0])
            records.warnings.append(warning.format(f"{counted(len(found), 'date')}, first on {first}"))
    return dates, sums


def _check_meaning(records: Records, *, summed: bool) -> bool:
    """Warn of identifiers that are taken for counts, and of sums that mean nothing. True if it did."""
    table, position = records.table, records.columns[0]
    name = table.header[position]
    if table.across or not (summed or says(name, "identifier")):
        return False
    if table.cannot_be_added(position) and table.may_list_cases(records.times):
        records.warnings.append(f"{quoted(name)} does not seem to count people. {COUNT_ADVICE}")
        return True
    if summed and "%" in name:
        records.warnings.append(f"{quoted(name)} holds percentages, which add up only if they share a base.")
    return False


def to_series(records: Records, column: str | None) -> pd.Series:
    """The series. Warnings about it are added to those of the records."""
    when, values = one_per_date(records, records.read())
    name = column if records.table.across else records.table.names[records.columns[0]]
    negative = [f"{values[n]:.10g} on {records.times.label(when[n])}" for n in np.flatnonzero(values < 0)]
    if negative:
        kept = counted(len(negative), "negative value")
        records.warnings.append(f"Kept {kept}, perhaps corrections: {some(negative)}.")
    if np.isnan(values).all():
        records.warnings.append("Every value is missing.")
    if records.times.dated:
        records.warnings += changes_of_period(when)
    return records.times.series(when, values, name)


def _distinguishing(records: Records, cells: np.ndarray) -> Labels:
    """What differs among some cells of one date: headings and labels first."""
    table, rows = records.table, np.unique(records.row_of(cells))
    positions = [n for n in table.labels[:MOST_LABELS] if n not in records.times.columns + records.columns]
    values = {n: list(dict.fromkeys(table.cells(n)[rows].tolist())) for n in positions}
    differing = [(table.names[position], texts) for position, texts in values.items() if len(texts) > 1]
    labels = [item for item in differing if any(not (is_missing(x) or is_number(x)) for x in item[1])]
    labels.sort(key=lambda item: -len(item[1]))
    if math.prod(len(texts) for _, texts in labels) < len(rows):
        if table.sections and len(names := table.sections[0].names(rows)) > 1:
            labels.insert(0, (SECTION, names))
        else:
            labels += [item for item in differing if item not in labels][:3]
    if table.subcolumns:
        names = table.subcolumns.names(records.offsets[cells % len(records.columns)])
        labels += [(SUBCOLUMN, names)] if len(names) > 1 else []
    return labels


def _totals_among(found: Labels) -> list[tuple[str, str]]:
    """Each key that has a value which looks like the total of the others, with that value."""
    totals = []
    for name, texts in found:
        named = [x for x in texts[:5000] if says(x, "total") or (len(texts) > 2 and is_just(x, "persons"))]
        totals += [(name, text) for text in named[:1]]
    return totals


def _explain_repeats(records: Records, cells: np.ndarray, values: np.ndarray, when: str) -> str:
    """Why there is no one number for a date, and what to do."""
    table, position, found = records.table, records.columns[0], _distinguishing(records, cells)
    rows = np.unique(records.row_of(cells))
    start = f"There are {len(cells):,} {'rows' if len(rows) == len(cells) else 'numbers'} for {when}"
    listing = table.may_list_cases(records.times)
    if not table.across and table.cannot_be_added(position):
        start = f"{start}, and {quoted(table.names[position])} does not count people."
        return f"{start} {COUNT_ADVICE}" if listing else f"{start} Name a `column` that does."
    identifiers = [n for n in table.labels[:20] if says(table.header[n], "identifier")]
    if listing and any(table.names_rows(n) for n in identifiers):
        return f"{start}, each with an identifier of its own. {COUNT_ADVICE}"
    adding = _sum_advice(records, found, values[cells]) + f" {COUNT_ADVICE}" * listing
    if not found:
        places = some(map(table.place, rows))
        return f"{start} ({places}), and no other column tells them apart. Remove any repeats. {adding}"
    described = "; ".join(f"{quoted(name)} ({some(map(quoted, texts))})" for name, texts in found[:4])
    example = {found[0][0]: next(filter(None, found[0][1]), "")}
    return f"{start}, told apart by {described}. Choose with `where`, as in {example}. {adding}"


def _is_rate(name: str) -> bool:
    return says(name, "rate") or "%" in name


def _sum_advice(records: Records, found: Labels, values: np.ndarray) -> str:
    table, position = records.table, records.columns[0]
    if not table.across and _is_rate(table.header[position]):
        return f"{quoted(table.names[position])} looks like a rate, so its rows cannot be added up."
    if totals := _totals_among(found):
        return f"`sum_rows` is right only for parts of one total, with {quoted(totals[0][1])} left out."
    for _, texts in found:
        measures = [text for text in texts[:20] if says(text, "amount") or _is_rate(text)]
        if len(measures) == len(texts) or (any(map(_is_rate, measures)) and len(texts) < 5):
            return "They seem to measure different things, which cannot be added up."
    if len(values) > 2 and values.max() > 10 and 2 * values.max() == values.sum():
        return "One of them is the sum of the others, so `sum_rows` is right only with that one left out."
    if found and all(map(is_date, found[0][1][:10])):
        return "If they are releases of one number, take the latest; if parts of one total, set `sum_rows`."
    return "If they are parts of one total, set `sum_rows` to add them up."


def _check_period_lengths(records: Records) -> None:
    """Refuse rows for periods that end, or begin, together: a week and its year to date, say."""
    table, times, rows = records.table, records.times, records.rows
    for position, spans in times.spans.items():
        names = times.name, table.names[position]
        named = any(names_edge(a, "start") and names_edge(b, "end") for a, b in (names, names[::-1]))
        if not named and not (times.period == "week" and are_weeks(times.values, spans == -6)):
            continue  # the column holds some other date, and not the other end of each period
        lengths = pd.Series(np.abs(spans[rows]) + 1)
        longer = (lengths > lengths.groupby(records.when).transform("min")).to_numpy()
        if not longer.any():
            continue
        same = records.when == (day := records.when[longer.argmax()])
        short, long = rows[same & ~longer][0], rows[same & longer][0]
        others = [n for n in table.labels[:MOST_LABELS] if n not in records.times.columns + records.columns]
        differing = [n for n in others if table.cells(n)[short] != table.cells(n)[long]]
        key = min(differing, key=lambda n: (len(set(table.cells(n)[rows])), n == position))
        name, value = table.names[key], str(table.cells(key)[short])
        raise InputError(
            f"The rows for {records.times.label(day)} cover {lengths[same].min():g} and "
            f"{lengths[same].max():g} days, by {quoted(table.names[position])}, so one holds the other. They "
            f"are told apart by {quoted(name)}. Choose with `where`, as in {{{name!r}: {value!r}}}."
        )


def _check_no_total(records: Records, values: np.ndarray, fullest: np.ndarray) -> None:
    """Refuse a total among its parts, unless `where` lists both. `fullest` are the cells of one date."""
    found = _distinguishing(records, fullest)
    listing = {fold(key) for key, value in (records.options.where or {}).items() if len(listed(value)) > 1}
    keys = sorted((name for name, _ in found), key=lambda name: fold(name) not in listing)
    parts = _by_part(records, values, fullest, keys)
    margins = {name: parts.groupby(level=number).sum() for number, name in enumerate(parts.index.names)}
    for name, total, why in _totals_by_label(found, margins):
        what = f"{quoted(total)} of {quoted(name)}, which {why}"
        if fold(name) not in listing:
            raise InputError(f"The sum would include {what}. {_REMEDY.format({name: total})}")
        records.warnings.append(f"The sum includes {what}.")
    for name, margin in margins.items():
        if name is not None and fold(name) in listing:
            continue
        match = _total_by_value(margin.to_numpy())
        if match and name is None:
            records.warnings.append("One row equals the sum of others, so it may be counted twice.")
        elif match:
            row, members = match
            total, names = margin.index[row], map(quoted, margin.index[np.sort(members)])
            others = "the sum of " * (len(members) > 1) + some(names)
            raise InputError(
                f"{quoted(total)} of {quoted(name)} equals {others}, so it would be counted twice "
                f"if it is their total. {_REMEDY.format({name: total})} If it is a part, list it too."
            )


def _by_part(records: Records, values: np.ndarray, fullest: np.ndarray, keys: list[str]) -> pd.DataFrame:
    """The numbers on some dates, in a row for each part: its labels, and its rank among equal labels."""
    when = records.when
    dates = pd.unique(when[~np.isnan(values) & ~np.isnan(when)])
    dates = dates[:: 1 + len(dates) // min(_DATES, max(10, _CELLS // len(fullest)))]
    cells = np.flatnonzero(pd.Index(when).isin([*dates, when[fullest[0]]]))
    frame, times = pd.DataFrame(index=cells), pd.Series(when[cells], cells)
    for key in keys:
        if not frame.empty and not frame.loc[fullest].duplicated().any():
            break
        texts = pd.Series(_labels(records, cells, key), cells)
        if texts.nunique() <= 2 * len(fullest):  # or it is a remark, or another column of numbers
            frame[key] = texts
    labels = [frame[key] for key in frame]
    rank = times.groupby([*labels, times]).cumcount()
    return pd.Series(values[cells], pd.MultiIndex.from_arrays([*labels, rank, times])).unstack()


def _labels(records: Records, cells: np.ndarray, key: str) -> list[str]:
    table, rows = records.table, records.row_of(cells)
    if key == SUBCOLUMN and table.subcolumns:
        headings, which = table.subcolumns, records.offsets[cells % len(records.columns)]
    elif key == SECTION and table.sections and key not in table.names:
        headings, which = table.sections[0], rows
    else:
        return table.cells(table.names.index(key))[rows].tolist()
    return [" ".join(headings.paths[code]) for code in headings.codes[which]]


def _totals_by_label(found: Labels, margins: dict[str, pd.DataFrame]) -> Iterator[tuple[str, str, str]]:
    """The key and the value of each row that is called a total, or is an age band containing another."""
    for name, text in _totals_among(found):
        largest = name in margins and margins[name].sum(axis=1).idxmax() == text
        if largest or is_just(text, "total") or is_just(text, "persons"):
            yield name, text, "looks like a total of other rows"
    for name, texts in found:
        bands = {text: ends for text in texts[:200] if (ends := band(text)) and not is_date(text)}
        widest_first = sorted(bands, key=lambda text: (bands[text][0], -bands[text][1]))
        for outer, inner in combinations(widest_first, 2):
            if bands[inner][1] <= bands[outer][1] and bands[inner] != bands[outer]:
                yield name, outer, f"holds {quoted(inner)}"
                break


def _total_by_value(parts: np.ndarray) -> tuple[int, np.ndarray] | None:
    """A row that equals the sum of some others too well for chance, with those others."""
    order = np.argsort(-parts.sum(axis=1), kind="stable")
    for row in order[:_CANDIDATES] if len(parts) > 1 else ():
        shown = parts[:, parts[row] > 0]
        for members in _subsets(shown[:, (shown >= 0).all(axis=0)], row, order[order != row]):
            total, error = shown[row], np.abs(shown[members].sum(axis=0) - shown[row])
            equal = error <= total * _TOLERANCE[min(len(members), len(_TOLERANCE)) - 1]
            several = np.count_nonzero(shown[members], axis=0) >= min(len(members), 2)
            hits = np.unique((1 + total / (1 + error))[equal & several])
            # A sum equals a total of n by chance about once in n times: a Bonferroni bound over all sums.
            log_tests = math.log(4 * len(parts) * math.comb(len(parts) - 1, len(members)))
            if len(hits) > 2 * (len(members) == 1) and np.log(hits).sum() > log_tests and equal.mean() > 0.8:
                return row, members
    return None


def _subsets(parts: np.ndarray, row: int, others: np.ndarray) -> Iterator[np.ndarray]:
    """Rows that may add up to `row`: all others, the largest that fit in, and those of least squares."""
    yield others
    smaller = others[(parts[others] <= parts[row]).all(axis=1) & parts[others].any(axis=1)]
    if not 2 <= len(smaller) <= _PARTS:
        return
    left, taken = parts[row], np.zeros(len(smaller), bool)
    for number, other in enumerate(smaller):
        if (parts[other] <= left).all():
            left, taken[number] = left - parts[other], True
    weights = np.linalg.lstsq(parts[smaller].T, parts[row])[0]
    for members in (smaller[taken], smaller[weights > 0.5]):
        if len(members) > 1 and np.allclose(parts[members].sum(axis=0), parts[row], rtol=1e-9):
            yield members
