"""Files of real agencies, against values found independently."""

import re
import warnings

import pandas as pd
import pytest

from jaxepi._data import DataFile, describe, read_series
from jaxepi._errors import InputError, JaxepiWarning

CASES, DEATHS = (f"formats/time_series_covid19_{what}_global.csv" for what in ("confirmed", "deaths"))
OWID, WHO = "formats/owid-covid-data.csv", "formats/WHO-COVID-19-global-data.csv"
NYT, ECDC = "formats/us-states.csv", "formats/ecdc-geographic-distribution.csv"
SEMICOLON, SPAIN = "messy/ecdc_semicolon.csv", "messy/serie_historica_acumulados_30_04_2020.csv"
DENMARK, SWEDEN = "messy/Test_pos_over_time.csv", "messy/Folkhalsomyndigheten_Covid19.xlsx"
ITALY, REGIONS = "italy/dpc-covid19-ita-andamento-nazionale.csv", "italy/dpc-covid19-ita-regioni.csv"
OXFORD, EBOLA = "italy/OxCGRT_timeseries_StringencyIndex_v1.csv", "ebola/country_timeseries.csv"
ILI, RUSSIA = "messy/ILINet.csv", "russia/covid_stats.csv"
SUMMED = {"sum_rows": True}


def where(column, value):
    return {"where": {column: value}}


def country(name):
    return where("Country/Region", name)


TRUE_VALUES = [
    (CASES, None, country("Italy"), {"2020-12-31": 2_107_166}),
    (DEATHS, None, country("Italy"), {"2020-12-31": 74_159}),
    (CASES, "Tajikistan", {}, {"2020-12-31": 13_665}),
    (DEATHS, "Tajikistan", {}, {"2020-12-31": 90}),
    (CASES, None, country("Canada") | SUMMED, {"2020-12-31": 590_249}),
    (DEATHS, None, country("Canada") | SUMMED, {"2020-12-31": 15_736}),
    (CASES, None, country("Korea, South"), {"2020-12-31": 61_769}),
    (DEATHS, None, country("Korea, South"), {"2020-12-31": 917}),
    (OWID, "total_cases", where("iso_code", "ITA"), {"2020-12-16": 1_888_144}),
    (OWID, "total_cases", where("iso_code", "TJK"), {"2020-12-16": 12_815}),
    (WHO, "Cumulative_deaths", where("Country_code", "IT"), {"2020-06-25": 34_644}),
    (WHO, "cumulative deaths", where("country_code", "TJ"), {"2020-06-25": 52}),
    (NYT, "cases", where("state", "New York"), {"2020-08-31": 439_480}),
    (NYT, "deaths", where("fips", 36), {"2020-08-31": 32_541}),
    (ECDC, "cases", where("geoId", "IT"), {"sum": 241_611}),
    (ECDC, "deaths", where("geoId", "IT"), {"sum": 34_861}),
    (SEMICOLON, "cases", where("geoId", "IT"), {"sum": 1_843_712, "2020-06-20": -148}),
    (SEMICOLON, "deaths", where("geoId", "IT"), {"sum": 64_520}),
    (SEMICOLON, "deaths", where("geoId", "ES"), {"2020-05-25": -1918}),
    (SPAIN, "Fallecidos", where("CCAA", "MD"), {"2020-04-29": 8176}),
    (SPAIN, "Fallecidos", SUMMED, {"2020-04-29": 24_543}),
    (SPAIN, "UCI", where("CCAA", "MD"), {"2020-04-25": 873, "2020-04-26": 3309}),
    (DENMARK, "NewPositive", {}, {"2020-12-16": 4416, "sum": 3_397_919}),
    (DENMARK, "PosPct", {}, {"2020-12-16": 3.3}),
    (ILI, "ILITOTAL", where("REGION", "California"), {"size": 505, "sum": 457_596, "2015-01-03": 1284}),
    (ILI, "ILITOTAL", where("REGION", "Florida"), {"size": 505, "count": 0}),
    (SWEDEN, "Totalt_antal_fall", {}, {"sum": 604_577}),
    (ITALY, "deceduti", {}, {"2020-12-31": 74_159}),
    (ITALY, "totale_casi", {}, {"2020-12-31": 2_107_166}),
    (ITALY, "terapia_intensiva", {}, {"2020-12-31": 2555}),
    (REGIONS, "deceduti", SUMMED, {"2020-12-31": 74_159}),
    (REGIONS, "totale_casi", SUMMED, {"2020-12-31": 2_107_166}),
    (OXFORD, "ITA", {}, {"2020-02-23": 64.35, "2020-03-12": 82.41, "2020-04-12": 93.52, "2020-07-01": 67.59}),
    (EBOLA, "Cases_Guinea", {}, {"size": 122, "2014-03-22": 49, "last": 2776}),
    (EBOLA, "Cases_Liberia", {}, {"last": 8166}),
    (EBOLA, "Cases_SierraLeone", {}, {"last": 10_030}),
    (EBOLA, "Cases_Guinea", {"date": "Day"}, {0: 49, 289: 2776}),
    ("ebola/ebola_kikwit_1995.csv", "onset", {}, {"sum": 292}),
    ("ebola/ebola_kikwit_1995.csv", "death", {}, {"sum": 236}),
    (RUSSIA, "Москва", where("category", "total"), {"2020-10-19": 367_629}),
    ("russia/Novosibirsk.csv", "cum_deaths", {}, {"size": 840, "2020-12-31": 967}),
    ("russia/Novosibirsk.csv", "yandex_index", {}, {"2020-12-31": 2.9}),
    ("russia/RU_MOW.csv", "cases_total", {}, {"2020-10-14": 344_004}),
    ("classic/influenza_england_1978_school.csv", "in_bed", {}, {"max": 298, "1978-01-22": 3}),
    ("classic/eyam_1666.csv", "I", {}, {0.0: 7, 0.5: 14, 4.0: 0}),
    ("classic/bombay_1906.csv", None, {}, {"size": 31, "sum": 9043, 20: 925}),
    ("classic/Measles_Consett_1948.csv", "cases", {}, {"size": 53, "sum": 521}),
    ("hubverse/time-series.csv", None, where("location", "25"), {"2022-09-03": 7}),
]


@pytest.mark.parametrize(("path", "column", "options", "expected"), TRUE_VALUES)
def test_true_values(data_dir, path, column, options, expected):
    warnings.simplefilter("ignore", JaxepiWarning)
    series = read_series(data_dir / path, column, **options)
    known = series.dropna()
    facts = {"sum": known.sum(), "max": known.max(), "count": len(known), "size": len(series)}
    facts["last"] = known.iloc[-1] if len(known) else None
    assert {key: facts[key] if key in facts else series.loc[key] for key in expected} == expected
    assert series.dtype == float and series.index.is_monotonic_increasing and series.index.is_unique


def test_moscow_peak(data_dir):
    totals = read_series(data_dir / RUSSIA, "москва", where={"category": "total"})
    assert totals.diff()["2020-05-07"] == 6703


def test_namibia_keeps_its_code(data_dir):
    file = DataFile(data_dir / WHO)
    by_code = read_series(file, "New_cases", where={"Country_code": "NA"})
    pd.testing.assert_series_equal(by_code, read_series(file, "New_cases", where={"Country": "Namibia"}))
    assert by_code.sum() > 0


def test_mangled_dates_are_repaired_with_a_warning(data_dir):
    with pytest.warns(JaxepiWarning, match="mangled .* '2002/1/20' for 2020-02-01"):
        deaths = read_series(data_dir / "messy/jhu_deaths_dates_mangled.csv", "Italy")
    assert list(deaths.index) == list(pd.date_range("2020-01-22", "2021-11-08"))
    assert (deaths["2020-04-01"], deaths["2021-11-08"]) == (13_155, 132_423)


def test_deaths_of_unknown_date_are_reported(data_dir):
    file = DataFile(data_dir / SWEDEN)
    with pytest.raises(InputError, match="Set `sheet` to 'Antal per dag region' or 'Antal avlidna per dag'"):
        read_series(file, "Antal_avlidna")
    with pytest.warns(JaxepiWarning, match="'Uppgift saknas', with 38"):
        assert read_series(file, "Antal_avlidna", sheet="Antal avlidna per dag").sum() == 12_332
    with pytest.raises(InputError, match="Set `weeks`"):
        read_series(file, "Antal_fall_vecka", sheet="Veckodata Riket")
    assert read_series(file, "Antal_fall_vecka", sheet="Veckodata Riket", weeks="iso")["2021-02-07"] == 19_636


@pytest.mark.parametrize(
    ("path", "column", "options", "telling"),
    [
        (CASES, None, country("Canada"), "Province/State"),
        (RUSSIA, "Москва", {}, "category"),
        (NYT, "cases", {}, "state"),
    ],
)
def test_repeated_dates_name_the_column_that_tells_them_apart(data_dir, path, column, options, telling):
    with pytest.raises(InputError, match=f"told apart by '{telling}'.*`where`.*`sum_rows`"):
        read_series(data_dir / path, column, **options)


def test_falls_of_running_totals_are_described(data_dir):
    def falls(path, column):
        (line,) = describe(data_dir / path, column)["corrections"]
        return line.count(" on ") + sum(map(int, re.findall(r"and (\d+) more", line)))

    assert [falls(EBOLA, f"Cases_{name}") for name in ("Guinea", "Liberia", "SierraLeone")] == [7, 4, 3]
    assert "-31 on 2020-06-24" in describe(data_dir / ITALY, "deceduti")["corrections"][0]
    assert falls(REGIONS, "nuovi_positivi") == 13


def test_a_nation_is_not_added_to_its_states(data_dir):
    with pytest.raises(InputError, match=r"'US' of 'location\w*' equals the sum"):
        read_series(data_dir / "flusight/admissions.csv", "value", sum_rows=True)
