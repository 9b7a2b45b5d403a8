"""Quantiles as tables: a row for each forecast value, and the long format of the forecast hubs."""

import datetime
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._forecasting.scores import LEVELS
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._model.numbers import as_count

if TYPE_CHECKING:
    import pandas as pd


def target_name(series: str, region: Hashable) -> str:
    return series if region is None else f"{series}[{region}]"


def labelled(days: np.ndarray, start: datetime.date | None) -> np.ndarray:
    """Model times as dates, or as whole days if there is no start."""
    return np.asarray(days).astype(int) if start is None else dates_at(days, start)


def quantiles_of(draws: np.ndarray) -> np.ndarray:
    """The quantiles of the draws at `LEVELS`, with a row for each day."""
    return np.quantile(draws, LEVELS, axis=0, method="inverted_cdf").T


def quantile_table(
    first: str, blocks: Iterable[tuple[str, str, int, np.ndarray, np.ndarray]], start: datetime.date | None
) -> "pd.DataFrame":
    """Tabulate blocks of (label, target, origin, days, quantiles). `first` names the column of labels."""
    import pandas as pd

    labels, targets, origins, days, quantiles = zip(*blocks, strict=True)
    sizes = [len(each) for each in days]
    keys = {
        first: np.repeat(labels, sizes),
        "target": np.repeat(targets, sizes),
        "origin": labelled(np.repeat(origins, sizes), start),
        "time": labelled(np.concatenate(days), start),
    }
    index = pd.MultiIndex.from_frame(pd.DataFrame(keys))
    return pd.DataFrame(np.vstack(quantiles), index, pd.Index(LEVELS, name="quantile"))


def leads(table: "pd.DataFrame") -> np.ndarray:
    """The days from each row's origin to its time."""
    lead = np.asarray(table.index.get_level_values("time") - table.index.get_level_values("origin"))
    return lead // np.timedelta64(1, "D") if lead.dtype.kind == "m" else lead


def hubverse(
    table: "pd.DataFrame",
    location: str,
    weekly: Collection[str],
    label: str | None,
    places: Mapping[str, tuple[str, str]],
    later: int,
) -> "pd.DataFrame":
    """A row for each quantile. The horizon of a weekly target is in weeks.

    Args:
        label: The column for the first level of the index; `None` leaves it out.
        places: For each target of a region, its series and its region.
        later: The days from the origin to the reference date.
    """
    import pandas as pd

    keys, ahead = table.index.to_frame(index=False), leads(table) - as_count(later, "reference_after", 0)
    is_dated = keys["origin"].dtype.kind == "M"
    targets, locations = zip(*(places.get(name, (name, location)) for name in keys["target"]), strict=True)
    columns = {
        **({label: keys.iloc[:, 0]} if label else {}),
        "location": list(map(str, locations)),
        "reference_date": keys["origin"] + (pd.Timedelta(days=later) if is_dated else later),
        "horizon": np.where(keys["target"].isin(weekly), -(-ahead // 7), ahead),
        "target_end_date": keys["time"],
        "target": targets,
        "output_type": "quantile",
    }
    long = pd.DataFrame(columns).loc[keys.index.repeat(len(LEVELS))].reset_index(drop=True)
    return long.assign(output_type_id=np.tile(LEVELS, len(keys)), value=table.to_numpy().ravel())


def as_series(days: np.ndarray, values: np.ndarray, start: datetime.date | None) -> "pd.Series":
    import pandas as pd

    return pd.Series(values, labelled(days, start)).dropna()
