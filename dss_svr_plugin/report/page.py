"""A self-contained HTML page of tables and plots. Text is escaped unless it is `Markup`."""

import json
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from markupsafe import Markup, escape

from ..errors import InputError
from ..results.files import publish
from .volts import VoltageText, VoltageUnit

# The `data` and `layout` that plotly.js takes. With `per_unit` ("y" or "color"), that axis is a voltage.
Figure = dict[str, Any]


class Page:
    def __init__(self, title: str, subtitle: str = "", voltage_unit: VoltageUnit | None = None) -> None:
        """With a `voltage_unit`, the page opens in it and has a switch between pu and 120 V."""
        self._title, self._subtitle, self._voltage_unit = title, subtitle, voltage_unit
        self._sections: list[Markup] = []
        self._figures: list[Figure] = []
        self._scripts: list[str] = []

    def section(self, title: str, caption: str, *bodies: str) -> None:
        """Add a card. Without a title it has no heading."""
        heading = Markup("<h2>{} <small>{}</small></h2>").format(title, caption) if title else ""
        self._sections.append(Markup("<section>{}{}</section>").format(heading, Markup().join(bodies)))

    def folded(self, title: str, *bodies: str) -> None:
        """Add a card that opens on a click."""
        self.section(
            "", "", Markup("<details><summary>{}</summary>{}</details>").format(title, Markup().join(bodies))
        )

    def plot(self, figure: Figure, height_px: int = 250) -> Markup:
        """The place for a plot, to go into a section."""
        self._figures.append(figure)
        place = Markup('<div class="plot" style="height:{}px" id="{}"></div>')
        return place.format(height_px, self.last_plot)

    @property
    def last_plot(self) -> str:
        """The id by which a script finds it, once the document has had its "drawn" event."""
        return f"plot-{len(self._figures) - 1}"

    def script(self, source: str, data: object = None) -> None:
        """Run our own JavaScript once the sections exist. Users' text reaches it only through `data`."""
        self._scripts.append(f"<script>(data => {{\n{source}\n}})({_script_json(data)});</script>")

    def write(self, out: Path, footer: str = "") -> None:
        if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
            raise InputError(f"--out {out}: name the page as a file that ends in .html")
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--out {out}: cannot make its folder ({error.strerror})") from None
        publish({out: self._html(footer).encode("utf-8", "replace")})

    def _html(self, footer: str) -> str:
        from plotly.offline import get_plotlyjs

        credit = f"Made by dss-svr-plugin {version('dss-svr-plugin')} from values read back from OpenDSS."
        template = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
        return template.substitute(
            title=escape(self._title),
            subtitle=_element("p", self._subtitle),
            voltage_unit=self._voltage_unit or "",
            sections="\n".join(self._sections),
            footer=escape(f"{credit} {footer}".strip()),
            figures=_script_json(self._figures),
            scripts="\n".join(self._scripts),
            plotly=get_plotlyjs(),
        )


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], alarms: Iterable[tuple[int, int]] = ()
) -> Markup:
    """`alarms` are the (row, column) cells to show in red."""
    red = set(alarms)
    lines = [[_element("th", cell) for cell in header]]
    lines += [
        [_element("td", cell, "alarm" if (r, c) in red else "") for c, cell in enumerate(row)]
        for r, row in enumerate(rows)
    ]
    body = Markup().join(_element("tr", Markup().join(line)) for line in lines)
    return Markup('<div class="scroll"><table>{}</table></div>').format(body)


def paragraph(text: str) -> Markup:
    return _element("p", text)


def notice(text: str) -> Markup:
    """A warning, in a yellow box."""
    return _element("p", text, "notice")


def tiles(figures: Iterable[tuple[str, str]]) -> Markup:
    """A row of large figures, each a value over its label."""
    cells = (_element("div", _element("b", value) + _element("span", label)) for value, label in figures)
    return _element("div", Markup().join(cells), "tiles")


def panels(bodies: Iterable[tuple[str, str]], style: str = "panels") -> Markup:
    """Columns that wrap on a narrow screen, each a heading (or "") over a body."""
    cells = (_element("div", (_element("h3", head) if head else Markup()) + body) for head, body in bodies)
    return _element("div", Markup().join(cells), style)


def _script_json(value: object) -> str:
    # Without "<", no name can close the script element that holds it.
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _element(tag: str, content: str, style: str = "") -> Markup:
    attributes = Markup(' class="{}"').format(style) if style else Markup()
    if isinstance(content, VoltageText):
        attributes += Markup(' data-volts="{}"').format(content.volts)
    return Markup("<{0}{1}>{2}</{0}>").format(tag, attributes, content)
