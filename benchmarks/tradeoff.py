"""Plot imported energy against tap operations for several prices, beside RegControl, as docs/tradeoff.png."""

from pathlib import Path

from harness import arguments, judged, print_table, scratch
from matplotlib.figure import Figure

PRICES_KWH = [0, 0.5, 2, 10, 50]

if __name__ == "__main__":
    quick = arguments(__doc__).quick
    name, figure, rows = (
        "ieee13_day" if quick else "ieee123_day",
        Figure((7.5, 4.2), layout="constrained"),
        [],
    )
    axes = figure.subplots()
    with scratch() as folder:
        for lookahead in ["0h"] if quick else ["0h", "4h"]:
            points = []
            for price_kwh in PRICES_KWH[-2:] if quick else PRICES_KWH:
                control = {"tap_cost_kwh": price_kwh, "lookahead": lookahead, "resolve": "when_needed"}
                verdict = judged(name, folder, **control)[1]
                points.append((verdict["tap_operations"], verdict["import_kwh"] / 1e3))
                rows.append(
                    [
                        lookahead,
                        price_kwh,
                        verdict["tap_operations"],
                        verdict["import_kwh"],
                        verdict["violating_steps"],
                    ]
                )
            (curve,) = axes.plot(
                *zip(*points, strict=True), marker="o", label=f"MBOPF, lookahead {lookahead}"
            )
            offset = (4, 6) if lookahead == "0h" else (-8, -13)
            for point in dict.fromkeys(points):
                prices = [
                    f"{row[1]:g}" for p, row in zip(points, rows[-len(points) :], strict=True) if p == point
                ]
                axes.annotate(
                    ", ".join(prices), point, offset, textcoords="offset points", color=curve.get_color()
                )
        own = judged(name, folder, method="regcontrol")[1]
        label = f"RegControl ({own['violating_steps']} violating steps)"
        axes.plot(own["tap_operations"], own["import_kwh"] / 1e3, "ks", label=label)
    axes.set_xscale("symlog", linthresh=10)
    axes.set_xticks([0, 5, 10, 20, 50, 100, 200], labels=["0", "5", "10", "20", "50", "100", "200"])
    axes.set(
        xlabel="Tap operations in the day", ylabel="Import (MWh)", title=f"{name}; labels are tap_cost_kwh"
    )
    axes.margins(y=0.1)
    axes.grid(alpha=0.3)
    axes.legend()
    if not quick:
        figure.savefig(Path(__file__).resolve().parents[1] / "docs/tradeoff.png", dpi=110)
    print_table(["Look-ahead", "Price kWh", "Operations", "Import kWh", "Violating steps"], rows)
