"""Saves a table again in the forms that agencies and spreadsheets use."""

import csv
import gzip
import io
import math
import random
from dataclasses import dataclass

import openpyxl
import pandas as pd

NOVOSIBIRSK_COLUMNS = ["new_diagnoses", "new_deaths", "new_tests", "yandex_index"]

DATE_STYLES = {
    "iso": lambda day: f"{day:%Y-%m-%d}",
    "compact": lambda day: f"{day:%Y%m%d}",
    "day first": lambda day: f"{day:%d/%m/%Y}",
    "dotted": lambda day: f"{day:%d.%m.%Y}",
    "month first": lambda day: f"{day.month}/{day.day}/{day:%y}",
    "named": lambda day: f"{day:%d%b%Y}",
    "spelled": lambda day: f"{day:%A, %B} {day.day}, {day.year}",
    "timestamp": lambda day: f"{day:%Y-%m-%d}T23:30:00-05:00",
    "serial": lambda day: (day - pd.Timestamp("1899-12-30")).days,
    "cell": lambda day: day.to_pydatetime(),  # a true date in a workbook, a timestamp in text
}


@dataclass(frozen=True)
class Form:
    separator: str = ","
    encoding: str = "utf-8"
    newline: str = "\n"
    decimal: str = "."
    thousands: str = ""
    missing: str = ""
    dates: str = "iso"
    date_name: str = "date"
    title: str = ""
    order: str = "oldest first"
    upper: bool = False
    padded: bool = False
    quoted: bool = False
    footer: bool = False
    wide: bool = False
    gzipped: bool = False
    xlsx: bool = False


FORMS = {
    "tsv": Form(separator="\t"),
    "pipes": Form(separator="|"),
    "gzip": Form(gzipped=True),
    "xlsx": Form(xlsx=True, dates="cell", title="COVID-19", footer=True),
    "xlsx wide": Form(xlsx=True, dates="cell", wide=True),
    "utf-8 with a mark": Form(encoding="utf-8-sig", newline="\r\n"),
    "utf-16": Form(encoding="utf-16", separator="\t", newline="\r\n"),
    "utf-16 with no mark": Form(encoding="utf-16-be"),
    "western": Form(encoding="cp1252", separator=";", decimal=",", thousands=".", date_name="Día"),
    "cyrillic": Form(
        encoding="cp1251", separator=";", decimal=",", thousands="\xa0", dates="dotted", date_name="Дата"
    ),
    "cyrillic words": Form(encoding="cp1251", date_name="дата", title="Новосибирская область", missing="н/д"),
    "quoted thousands": Form(thousands=",", quoted=True),
    "quoted decimal commas": Form(decimal=","),
    "padded": Form(padded=True, missing="NA"),
    "titles and totals": Form(title="Daily report, all districts", footer=True),
    "capitals": Form(upper=True),
    "newest first": Form(order="newest first"),
    "shuffled": Form(order="shuffled", dates="day first"),
    "wide": Form(wide=True, dates="month first"),
    **{f"{style} dates": Form(dates=style) for style in DATE_STYLES},
}


def resave(source, name, folder, columns=NOVOSIBIRSK_COLUMNS):
    """The path of a copy of a plain CSV's columns in `FORMS[name]`. It reads with no options."""
    frame = pd.read_csv(source, index_col=0, parse_dates=True)
    return save(frame[columns], FORMS[name], folder)


def save(frame, form, folder):
    """Write a frame of floats on dates, and return the path."""
    days = list(frame.index[::-1] if form.order == "newest first" else frame.index)
    if form.order == "shuffled":
        random.Random(0).shuffle(days)
    names = [name.upper() if form.upper else name for name in (form.date_name, *frame.columns)]
    rows = [names] + [
        [DATE_STYLES[form.dates](day), *(_number(value, form) for value in values)]
        for day, values in zip(days, frame.loc[days].to_numpy().tolist(), strict=True)
    ]
    if form.wide:
        rows = [list(row) for row in zip(*rows, strict=True)]
    elif form.footer:
        rows.insert(len(rows) // 2 + 1, [])
        rows.append(["Total", *(_number(float(round(total)), form) for total in frame.sum())])
    if form.footer:
        rows += [[], ["* Provisional; revised on 3 May 2021, see note 2"]]
    if form.title:
        rows = [[form.title], ["Updated:", "2021-05-03"], [], *rows]
    path = folder / ("table.xlsx" if form.xlsx else "table.csv")
    data = workbook({"About": [["Notes on the data"]], "Data": rows}) if form.xlsx else _text(rows, form)
    path.write_bytes(gzip.compress(data) if form.gzipped else data)
    return path


def workbook(sheets, merge=None):
    """The bytes of an xlsx file with these rows on each sheet."""
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in (merge or "").split():
            sheet.merge_cells(cells)
    book.save(stream)
    return stream.getvalue()


def _number(value, form):
    if math.isnan(value):
        return form.missing
    if form.xlsx:
        return value
    text = f"{int(value) if value.is_integer() else value:,}"
    return text.translate({ord(","): form.thousands, ord("."): form.decimal})


def _text(rows, form):
    stream = io.StringIO()
    quoting = csv.QUOTE_ALL if form.quoted else csv.QUOTE_MINIMAL
    writer = csv.writer(stream, delimiter=form.separator, lineterminator=form.newline, quoting=quoting)
    writer.writerows([f"{cell!s:>12} " if form.padded else cell for cell in row] for row in rows)
    return stream.getvalue().encode(form.encoding)
