"""The words that headers, month names and total rows use, in the languages that agencies publish in."""

import re
import unicodedata
from functools import lru_cache

_VOCABULARY = {
    "date": r"\w*datum\w*|date(s|rep|time)?|(report|onset)date|data|dato|fecha"
    r"|timestamp|дат[аы]|tarih|日期|日付",
    "year": r"(iso|epi|mmwr)?(year|yr)|ar|aar|ano|anio|anno|annee|(melde)?jahr|jaar|vuosi|rok|год|рік",
    "month": r"month|mes|mese|mois|monat|maand|manad|maned|месяц",
    "week": r"(iso|epi|mmwr|year)?(week|wk)(s|num|no|number|start\w*)?|\w*woche|[km]w|semana|semaine"
    r"|settimana|veck\w+|uge|uke|viikko|tydzien|недел[яиь]|тиждень",
    "day": r"days?|dias?|jours?|giorno|tage?|dag|день|дни|сутки",
    "time": r"t|times?|tiempo|temps|tempo|zeit|tid|время",
    "start": r"(week)?start\w*|begin\w*|commenc\w*|inicio|inizio|debut|начал[оа]",
    "total": r"(sub|grand)?tota(l|ls|le|li|les|lt|al|ux)|sum|summ[ae]|suma|all|alle|overall|(ins)?gesamt"
    r"|i alt|ensemble|yhteensa|razem|итого|всего|усього|всього|合计|合計",
}
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari январь января",
    "february februar fevrier febrero febbraio fevereiro februari февраль февраля",
    "march marz maerz mrz mars marzo marco maart mrt marts март марта",
    "april avril abril aprile апрель апреля",
    "may mai mayo maggio maio mei maj май мая",
    "june juni juin junio giugno junho июнь июня",
    "july juli juillet julio luglio julho июль июля",
    "august aout agosto augustus augusti август августа",
    "september septembre septiembre setiembre settembre setembro сентябрь сентября",
    "october oktober octobre octubre ottobre outubro октябрь октября",
    "november novembre noviembre novembro ноябрь ноября",
    "december dezember decembre diciembre dicembre dezembro desember декабрь декабря",
)


def fold(name: object) -> str:
    """A name without its letter case, padding and choice of space or underscore."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ").split())


def says(text: str, meaning: str) -> bool:
    """Whether any word of the text has the meaning, a key of the vocabulary."""
    return re.search(rf"\b({_VOCABULARY[meaning]})\b", _plain(text)) is not None


def is_just(text: str, meaning: str) -> bool:
    """Whether the text has the meaning and little else: 'MMWR week' does, 'cases per week' does not."""
    filler = r"\b(iso|epi\w*|mmwr|cdc|calendar|report\w*|number|num|nr|no|n|of|de|del|номер)\b"
    rest = re.sub(filler, "", _plain(re.sub(r"\(.*\)", "", text))).strip()
    return re.fullmatch(_VOCABULARY[meaning], rest) is not None


def names_time(text: str) -> bool:
    return any(says(text, meaning) for meaning in ("date", "day", "week", "month", "year", "time"))


@lru_cache(maxsize=1024)
def month_number(word: str) -> int:
    """The month that a name or its first three letters or more stand for; 0 if none or several."""
    word = _plain(word)
    found = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else 0


def _plain(text: str) -> str:
    """Lower-case words, split at capitals and signs, Latin letters without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    bare = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFD", spaced.casefold()))
    return " ".join(re.findall(r"[^\W\d_]+", unicodedata.normalize("NFC", bare)))


def is_counted(text: str) -> bool:
    """Whether a cell is like 'Day 3'."""
    match = re.fullmatch(r"\s*([^\W\d]+)\s?\d+\s*", text)
    return match is not None and any(is_just(match[1], unit) for unit in ("day", "week", "time"))
