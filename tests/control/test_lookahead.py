"""Look-ahead against going without it, and against an exact dynamic program on OpenDSS's own flows."""

import numpy as np
import pytest
from circuits import KV, WIDE, Judge, bank, feeder, line, load
from studying import operations, study

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
STEPS = 10


def drawn(seed):
    """A feeder at given load and sun, the day's profiles, and the price of an operation."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(["ganged", "open delta", "two in a row"])
    km, kw, pv_kw = rng.uniform(3, 7), rng.uniform(600, 1300), rng.uniform(1000, 5000)
    models = rng.choice([1, 2, 5, 8], 2)

    def text(share=1.0, sun=1.0):
        second = kind == "two in a row"
        return feeder(
            line("src", "a", 1),
            bank("ganged" if second else kind, "a", "r"),
            line("r", "mid", km),
            bank("ganged", "mid", "s") if second else line("mid", "s", 0.1),
            line("s", "end", km),
            load("mid", "mid", kw * share, models[0], limits=WIDE),
            load("end", "end", kw * share, models[1], limits=WIDE),
            f"New PVSystem.pv bus1=end kv={KV} pmpp={pv_kw} kva={1.1 * pv_kw} irradiance={sun} {WIDE}",
            "~ %cutin=0 %cutout=0",
        )

    sun = np.maximum(np.sin(np.linspace(-0.5, 3.6, STEPS)), 0) * rng.uniform(0.4, 1, STEPS)
    return text, {"Load.*": rng.uniform(0.3, 1.1, STEPS), "PVSystem.*": sun}, rng.choice([0.5, 2, 10, 40])


def cost_kwh(results, price_kwh):
    return results.steps.import_kw.sum() + price_kwh * operations(results).to_numpy().sum()


def least_cost_kwh(text, profiles, nodes, price_kwh):
    total_kwh = None
    for share, sun in zip(*profiles.values(), strict=True):
        taps, import_kw, excess_pu = map(np.array, zip(*Judge(text(share, sun)).search(nodes), strict=True))
        wear_kwh = price_kwh * np.abs(taps[:, None] - taps).sum(axis=2)
        before_kwh = 0 if total_kwh is None else (wear_kwh + total_kwh).min(axis=1)
        total_kwh = before_kwh + np.where(excess_pu <= 0, import_kw, np.inf)
    return total_kwh.min()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dispatched", [False, True])
def test_a_plan_for_the_whole_span_never_loses(tmp_path, seed, dispatched):
    text, profiles, price_kwh = drawn(seed)
    without, planned = (
        study(
            tmp_path,
            text(),
            profiles,
            dg=[{"elements": "*"}] * dispatched,
            control={"lookahead": ahead, "tap_cost_kwh": price_kwh, "resolve": "when_needed"},
        )
        for ahead in ("0h", "12h")
    )
    slack_kwh = 1e-4 * without.steps.load_kw.sum()
    assert (planned.steps.violations > 0).sum() <= (without.steps.violations > 0).sum()
    if without.steps.violations.any():
        return
    assert cost_kwh(planned, price_kwh) <= cost_kwh(without, price_kwh) + slack_kwh
    if not dispatched:
        least_kwh = least_cost_kwh(text, profiles, list(planned.voltages.node.unique()), price_kwh)
        assert cost_kwh(planned, price_kwh) <= least_kwh + 5 * slack_kwh
