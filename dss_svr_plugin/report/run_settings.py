"""A run's scenario as rows of text. A page gets passed on, so its author's folders are left out."""

import json
from pathlib import PureWindowsPath

from ..results.reader import Results
from ..scenario import with_defaults


def settings_of(results: Results) -> dict[str, str]:
    sections = {}
    for name, content in with_defaults(results.metadata["scenario"]).items():
        if isinstance(content, dict):
            sections[name] = content
        elif isinstance(content, list):
            sections |= {f"{name}.{index}": entry for index, entry in enumerate(content)}
    return {
        f"{section}.{key}": _text(key, value)
        for section, values in sections.items()
        for key, value in values.items()
        if value not in (None, [], {})
    }


def _text(key: str, value: object) -> str:
    if key in ("commands", "what_if") and isinstance(value, list):
        return "; ".join(value)
    if not isinstance(value, str):
        return json.dumps(value)
    return PureWindowsPath(value).name if key in ("file", "master") else value
