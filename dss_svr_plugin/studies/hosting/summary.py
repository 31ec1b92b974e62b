"""The table as the terminal shows it."""

import pandas as pd

HEADER = ("Bus", "kW", "Limited by", "Where", "When", "Value")


def rows(table: pd.DataFrame) -> list[list[str]]:
    return [
        [
            row["bus"],
            f"{row['kw']:,.6g}",
            row["limited_by"],
            _shown(row["location"], "{}"),
            _shown(row["time"], "{:%Y-%m-%d %H:%M}"),
            _shown(row["v_pu"], "{:.4f} pu") or _shown(row["loading_pct"], "{:.1f}%"),
        ]
        for row in table.to_dict("records")
    ]


def _shown(value: str | float | pd.Timestamp | None, form: str) -> str:
    return "" if pd.isna(value) else form.format(value)
