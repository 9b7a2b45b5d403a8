"""The words of headers, month names and total rows in agencies' languages, and how messages quote cells."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache

_VOCABULARY = {
    "date": r"\w*datum\w*|date(s|rep|time)?|(report|onset)date|data|dt \w+|dato|fecha|timestamp|дат[аы]|tarih"
    r"|\w*(日期|日付|年月日|(公表|発表|発症|確定|報告|診断|判明)日|날짜|일자|확진일)",
    "year": r"(iso|epi|mmwr)?(year|yr)|ar|aar|ano|anio|anno|annee|(melde)?jahr|jaar|vuosi|rok|год|рік|yıl"
    r"|年[次份]?|西暦|[연년]도|년",
    "month": r"month|mes|mese|mois|monat|maand|manad|maned|miesiac|месяц|місяць|月份?|월",
    "week": r"(iso|epi|mmwr|year)?(week|wk)(s|num|no|number|(start|end|beg|comm)\w*)?|\w*woche|[km]w"
    r"|wochen(beginn|anfang|start|ende)"
    r"|semanas?|semaines?|settimana|veck\w+|uge|uke|viikko|tydzien|tyden|hafta|недел[яиь]|тиждень"
    r"|(第|報告|診断|疫学)?[週周]次?|주차?",
    "day": r"days?|dias?|jours?|giorno|tage?|dag|день|дни|сутки|日|일",
    "time": r"t|times?|tiempo|temps|tempo|zeit|tid|время",
    "start": r"(week|wochen)?(start|begin|anfang)\w*|(week)?commenc\w*|ini|inicio|inicial|inizio|debut"
    r"|comienzo|w c|начал[оа]|\w*(開始|开始|시작)\w*",
    "end": r"(week|wochen)?end(s|e|ed|ing|date)?|fin|fim|fine|final|termin\w+|w e|конец|окончани[ея]"
    r"|\w*(終了|结束|종료)\w*|週末",
    "total": r"(sub|grand)?tota(l|ls|le|li|les|lt|al|ux|is)|sum|summ[ae]|s[uo]ma|all|alle|overall"
    r"|(ins)?gesamt|i alt|ensemble|yhteensa|razem|итого|всего|усього|всього|[合総总總小]?[计計]"
    r"|[総总]数|합?계",
    "persons": r"persons|people|both( sexes)?|beide|ambos( sexos)?|оба пола|男女計?",
    "unknown": r"unknown|not stated|missing|ign|ignorado|em branco|desconocid[oa]|inconnue?|unbekannt"
    r"|неизвестно|不明|不詳",
    "identifier": r"(case|patient|record|object|row|f|u|uu)?id|no|n[or]?[º°]|nr|nro|num|number|numero"
    r"|\w*nummer|lfd|serial|unnamed|identifi\w+|folio|номер|п п|\w*(番号|编号|編號|序号|번호)|通番|연번",
    "amount": r"n|counts?|freq\w*|cases|deaths|\w*falle|faelle|anzahl\w*|aantal|antal\w*|casos|casi|cas"
    r"|obitos|muertes|defunciones|fallecidos|deces|decessi|cantidad|quantidade|qtde?|nombre|nb|values?|valor"
    r"|valeur|wert|liczba|случа(и|ев)|количество|число|\w+[数數]|\w*[자건]수",
    "trait": r"age|edad|idade|alter|eta|leeftijd|возраст|\w*(年齢|年代|年龄|나이)|sexe?|sexo|gender"
    r"|geschlecht|пол|lat|latitude|lon|long|longitude|zip|postcode|code|codigo|\w*コード",
    "rate": r"rates?|ratio|percent\w*|pct|share|mean|average|median|per|tasa|taxa|taux|tasso|porcentaje"
    r"|\w*inzidenz|anteil|доля|\w*率",
}
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari январь января styczen stycznia ocak",
    "february februar fevrier febrero febbraio fevereiro februari февраль февраля luty lutego subat",
    "march marz maerz mrz mars marzo marco maart mrt marts март марта marzec marca",
    "april avril abril aprile апрель апреля kwiecien kwietnia nisan",
    "may mai mayo maggio maio mei maj май мая maja mayıs",
    "june juni juin junio giugno junho июнь июня czerwiec czerwca haziran",
    "july juli juillet julio luglio julho июль июля lipiec lipca temmuz",
    "august aout agosto augustus augusti август августа sierpien sierpnia agustos",
    "september septembre septiembre setiembre settembre setembro сентябрь сентября wrzesien wrzesnia eylul",
    "october oktober octobre octubre ottobre outubro октябрь октября pazdziernika ekim",
    "november novembre noviembre novembro ноябрь ноября listopada kasım",
    "december dezember decembre diciembre dicembre dezembro desember декабрь декабря grudzien grudnia aralık",
)
_LONGEST = 300  # of a text that is searched for words
# NFKC would do more, and turn the footnote mark of '12²' into a digit.
_NARROW: dict[int, int | None] = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **{zero + n: ord("0") + n for zero in (0x660, 0x6F0, 0x966, 0x9E6, 0xE50) for n in range(10)},
    **str.maketrans("\u3000٫٬‐‑", " .,--", "\u200b\u200e\u200f\u2060\u202a\u202c"),
}
Locate = Callable[[int], str]  # from a cell's position to its place in the file, such as "line 7"


def narrow(text: str) -> str:
    """The text with full-width signs, and the digits of other scripts, as ASCII."""
    return text if text.isascii() else text.translate(_NARROW)


def fold(name: object) -> str:
    """A name without its letter case, padding and choice of space or underscore."""
    return " ".join(unicodedata.normalize("NFKC", narrow(str(name))).casefold().replace("_", " ").split())


@lru_cache(maxsize=4096)
def says(text: str, meaning: str) -> bool:
    """Whether any word of the text has the given `meaning`, which is a key of the vocabulary."""
    return re.search(rf"\b({_VOCABULARY[meaning]})\b", _plain(text)) is not None


@lru_cache(maxsize=4096)
def is_just(text: str, meaning: str) -> bool:
    """Whether the text has the meaning and little else: 'MMWR week' does, 'cases per week' does not."""
    filler = r"\b(iso|epi\w*|mmwr|cdc|calendar|report\w*|number|num|nr|no|n|of|de|del|номер)\b"
    rest = re.sub(filler, "", _plain(re.sub(r"\(.*\)", "", narrow(text[:_LONGEST])))).strip()
    return re.fullmatch(_VOCABULARY[meaning], rest) is not None and not month_number(text)


def names_week(text: str) -> bool:
    """Whether a header may denote weeks. Its cells must confirm that, since 'SE' may also be Sweden."""
    return says(text, "week") or re.match(r"(se|sem)\b", _plain(text)) is not None


def names_time(text: str) -> bool:
    return any(says(text, meaning) for meaning in ("date", "day", "week", "month", "year", "time"))


@lru_cache(maxsize=1024)
def month_number(word: str) -> int:
    """The month that a name or its first three letters or more stand for; 0 if none or several."""
    if numbered := re.fullmatch(r"\s*(?:M(\d\d)|(\d\d?)\s?[月월])\s*", narrow(word)):
        return number if (number := int(numbered[1] or numbered[2])) <= 12 else 0
    word = _plain(word)
    found = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else 0


@lru_cache(maxsize=4096)
def _plain(text: str) -> str:
    """Lower-case words, split at capitals and signs, Latin letters without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", narrow(text[:_LONGEST]))
    bare = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFD", spaced.casefold()))
    return " ".join(re.findall(r"[^\W\d_]+", unicodedata.normalize("NFC", bare)))


def is_counted(text: str) -> bool:
    """Whether a cell is like 'Day 3'."""
    match = re.fullmatch(r"\s*([^\W\d]+)\s?\d{1,9}\s*", text[:_LONGEST])
    return match is not None and any(is_just(match[1], unit) for unit in ("day", "week", "time"))


def week_number(text: str) -> int:
    """The week of a cell such as 'W09', 'SE 9', 'Semana 09' or '第9週'; 0 if it is none."""
    match = re.fullmatch(r"(\D{0,30})(\d\d?)(\D{0,12})", narrow(text).strip())
    word = _plain(match[1] + match[3]) if match else ""
    named = word in ("w", "s", "se", "sem", "ew", "v", "н", "нед") or (word and is_just(word, "week"))
    return int(match[2]) if match and named and int(match[2]) <= 53 else 0


def quoted(text: object) -> str:
    """A cell as a message shows it: short, and with control characters spelled out."""
    text = str(text).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(items: Iterable[str], shown: int = 4) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    return ", ".join(items[:shown]) + (f" and {len(items) - shown:,} more" if len(items) > shown else "")
