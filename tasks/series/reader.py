"""Reading a dataset."""

import pandas as pd

from models.errors import LmvError, suggestion
from tasks.catalog.contents import Source
from tasks.catalog.schema import Study
from tasks.series.period import HOUR, hour_ranges


def read_series(source: Source, study: Study) -> pd.Series:
    """The dataset by naive UTC hour beginning, sorted, from CSV files whose first column is an ISO time."""
    spec, parts = source.spec, []
    for path in source.files:
        if not path.is_file():
            raise LmvError(f"datasets.{source.name}: {path} does not exist. Correct `path`.")
        try:
            table = pd.read_csv(path, dtype=str)
            for column in (spec.column, *spec.where):
                if column not in table:
                    raise LmvError(f"{path.name} has no column `{column}`. {suggestion(str(column), table)}")
            for column, value in spec.where.items():
                table = table[table[column] == str(value)]
            stamps = table.iloc[:, 0]
            aware = stamps.str.contains(r":\d\d(?:Z|[+-]\d\d:?\d\d)$").all()
            time = pd.DatetimeIndex(pd.to_datetime(stamps, format="ISO8601", utc=aware))
            if not aware:
                time = time.tz_localize(spec.timezone or study.timezone, ambiguous="infer")
            time = time.tz_convert("UTC").tz_localize(None) - HOUR * int(spec.stamps == "ending")
            parts.append(pd.Series(table[spec.column].astype(float).to_numpy(), time))
        except LmvError:
            raise
        except Exception as error:
            raise LmvError(f"{path.name} cannot be read ({error}). Save it as CSV with ISO times first.") from error
    series = pd.concat(parts).sort_index()
    if series.empty or series.index.has_duplicates or series.index.minute.nunique() > 1:
        repeated = series.index[series.index.floor("h").duplicated()]
        raise LmvError(f"datasets.{source.name} needs exactly one row an hour: see {hour_ranges(repeated)}.")
    return series
