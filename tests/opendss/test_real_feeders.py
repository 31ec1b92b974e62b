"""Feeders as utilities model them. Each is judged by exhaustive search in plain OpenDSS."""

import itertools
import re

import circuits
import pytest
from circuits import JUMPER, KV, KV_LN, SOURCE, Judge, bank, feeder, line, simple, unit, users_engine
from studying import assert_optimal, study, taps_of, warned


def load(name, bus, kw, model=1, extra=""):
    """At OpenDSS's own vminpu and vmaxpu, but for model 3, which has two solutions near them."""
    return circuits.load(name, bus, kw, model, extra, circuits.WIDE if model == 3 else "")


HV = "New Circuit.test bus1=src basekv=69 pu=1.0 mvasc3=900 mvasc1=900"
TAIL = [line("r", "mid", 4), line("mid", "end", 4), load("m", "mid", 1500, 2), load("e", "end.1", 500, 5)]
FOUR_WIRE = """New LineCode.four nphases=4 units=km rmatrix=[.25|.06 .25|.06 .06 .25|.06 .06 .06 .43]
~ xmatrix=[.88|.53 .88|.45 .49 .88|.47 .49 .48 .96] cmatrix=[9|-2 9|-1 -2 9|-1 -1 -1 8]"""


def ltc(conns, winding=2, sensed=2, more=""):
    return (
        f"New Transformer.ltc phases=3 buses=[src r] conns=[{conns}] kvs=[69 13.0] kvas=[10000 10000] xhl=8 "
        f"wdg={winding} numtaps=16 {more}\n"
        f"New RegControl.ltc transformer=ltc winding={sensed} tapwinding={winding} vreg=122 ptratio=60"
    )


def four_wire(a, b, km):
    return f"New Line.{b} bus1={a}.1.2.3.4 bus2={b}.1.2.3.4 linecode=four length={km} units=km"


def low_voltage(*earths):
    """A street with a neutral conductor, and a single-phase service at its end."""
    return feeder(
        "New Transformer.t buses=[src box.1.2.3.4] conns=[delta wye] kvs=[12.47 .4] kvas=[400 400] xhl=4",
        "~ wdg=2 numtaps=16",
        "New RegControl.t transformer=t winding=2 vreg=119.5 ptratio=2",
        FOUR_WIRE,
        four_wire("box", "end", 0.3),
        line("end", "home", 0.02, "two", ".1.4"),
        "New Load.a phases=1 bus1=home.1.4 kv=.231 kw=7 model=2",
        "New Load.b phases=1 bus1=end.2.4 kv=.231 kw=3 model=5",
        "New Load.c bus1=end.1.2.3.4 kv=.4 kw=6 model=2",
        *earths,
        bases=f"{KV} .4",
    )


ON_A_MISSING_PHASE = {
    "wye load": load("barn", "lat", 300, 2),
    "delta load": load("barn", "lat", 300, 2, "conn=delta"),
    "line": line("lat", "far", 1) + "\n" + load("barn", "far", 300),
    "PV": f"New PVSystem.roof bus1=lat kv={KV} pmpp=300 kva=300",
    "capacitor": f"New Capacitor.c bus1=lat kv={KV} kvar=300",
}
SERVICE = [
    "New Transformer.ct phases=1 windings=3 buses=[end.2 x.1.0 x.0.2] kvs=[7.2 .12 .12]"
    " kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %imag=.5 %noloadloss=.2",
    "New Line.drop phases=2 bus1=x.1.2 bus2=home.1.2 rmatrix=[.02|.006 .02] xmatrix=[.008|.005 .008]",
]
DELTA_LOADS = [load("ab", "mid.1.2", 900, 2), load("bc", "end.2.3", 700, 5), load("ca", "end.3.1", 600)]
# Each with the widest gap, in per cent, that counts as a useful bound there. One position of these
# coarse regulators is worth up to 2.5% by itself.
FEEDERS = {
    "balanced centre-tapped service": (
        simple(
            *SERVICE,
            "New Load.h phases=2 bus1=home.1.2 kv=.208 kw=25 pf=.95 model=4 vminpu=.8",
            "New Load.h12 phases=1 bus1=home.1.2 kv=.24 kw=15 pf=.95 model=2",
            positions=16,
            step=0.001,
        )
        .replace(f"[{KV}]", f"[{KV} .208]")
        .replace("pu=1.0 ", "pu=1.02 "),
        0.5,
    ),
    "centre-tapped service": (
        simple(
            *SERVICE,
            "New Load.h1 phases=1 bus1=home.1 kv=.12 kw=12 pf=.95 vminpu=.8",
            "New Load.h2 phases=1 bus1=home.2 kv=.12 kw=5 pf=.95 vminpu=.8",
            "New Load.h12 phases=1 bus1=home.1.2 kv=.24 kw=15 pf=.95 model=5 vminpu=.8",
        ).replace(f"[{KV}]", f"[{KV} .208]"),
        3,
    ),
    "substation LTC": (feeder(ltc("delta wye"), *TAIL, source=HV, bases=f"69 {KV}"), 5),
    "LTC on the high side": (feeder(ltc("delta wye", winding=1), *TAIL, source=HV, bases=f"69 {KV}"), 5),
    "LTC into three wires": (
        feeder(ltc("wye delta"), *TAIL[:2], *DELTA_LOADS, source=HV, bases=f"69 {KV}"),
        5,
    ),
    "LTC with a neutral reactor": (
        feeder(
            ltc("delta wye", more="bus=r.1.2.3.4"),
            "New Reactor.ngr phases=1 bus1=r.4 r=0 x=0.5",
            *TAIL,
            source=HV,
            bases=f"69 {KV}",
        ),
        5,
    ),
    "three-winding LTC": (
        feeder(
            "New Transformer.t phases=3 windings=3 buses=[src r ter] conns=[wye wye delta]"
            " kvs=[69 12.47 4.16] kvas=[10000 10000 3000] xhl=8 xht=12 xlt=5 wdg=2 numtaps=16",
            "New RegControl.t transformer=t winding=2 vreg=122 ptratio=60",
            "New Load.station bus1=ter kv=4.16 conn=delta kw=200 pf=.9",
            *TAIL,
            source=HV,
            bases=f"69 {KV} 4.16",
        ),
        5,
    ),
    "against the flow": (feeder(line("src", "a", 1), bank("wye", "r", "a"), *TAIL), 3),
    "open delta against the flow": (
        feeder(line("src", "a", 1), bank("open delta", "r", "a"), *TAIL[:2], *DELTA_LOADS),
        10,
    ),
    "regulator on the source bus": (feeder(bank("wye", "src", "r", type_b=True), *TAIL), 3),
    "types A and B in one bank": (
        feeder(
            line("src", "a", 1),
            *(unit(f"u{k}", f"a.{k}", f"r.{k}", KV_LN, type_b=k == 2) for k in (1, 2, 3)),
            *TAIL,
        ),
        3,
    ),
    "each unit between buses of its own": (
        feeder(
            line("src", "a", 1),
            *(
                f"New Line.in{k} phases=1 bus1=a.{k} bus2=i{k}.{k} {JUMPER}\n"
                f"New Line.out{k} phases=1 bus1=o{k}.{k} bus2=r.{k} {JUMPER}\n"
                + unit(f"u{k}", f"i{k}.{k}", f"o{k}.{k}", KV_LN)
                for k in (1, 2, 3)
            ),
            *TAIL,
        ),
        3,
    ),
    "two-phase lateral": (
        feeder(
            line("src", "a", 5),
            *(unit(f"u{k}", f"a.{k}", f"r.{k}", KV_LN) for k in (3, 1)),
            line("r", "end", 5, "two", ".3.1"),
            load("c", "end.3", 400, 3),
            load("ca", "end.3.1", 300, 5),
            load("b", "a.2", 500),
        ),
        3,
    ),
    "line-to-line lateral of three wires": (
        feeder(
            f"New Transformer.t phases=3 buses=[src a] conns=[delta delta] kvs=[{KV} {KV}]",
            "~ kvas=[9000 9000] xhl=3",
            unit("u", "a.1.3", "r.1.3", KV),
            f"New Line.j phases=1 bus1=a.3 bus2=r.3 {JUMPER}",
            line("r", "end", 5, "two", ".1.3"),
            load("ca", "end.3.1", 600, 3),
            load("ab", "a.1.2", 500),
        ),
        3,
    ),
    "open delta with no jumper": (
        feeder(
            line("src", "a", 1),
            *(unit(f"u{k}", f"a.{k}.2", f"r.{k}.2", KV) for k in (1, 3)),
            *TAIL[:2],
            *DELTA_LOADS,
        ),
        5,
    ),
    "series reactor and switches": (
        simple(
            "New Reactor.limit bus1=end bus2=x phases=3 r=0 x=1.5",
            "New Line.s1 bus1=x bus2=y switch=yes",
            "New Line.s2 bus1=y bus2=z r1=1e-8 r0=1e-8 x1=0 x0=0 c1=0 c0=0",
            load("y", "y.2", 100),
            load("z", "z", 500, 3),
        ),
        3,
    ),
    "explicit neutral": (
        feeder(
            FOUR_WIRE,
            line("src", "a", 1),
            bank("ganged", "a", "r"),
            "New Reactor.g0 phases=1 bus1=r.4 r=0.01 x=0",
            four_wire("r", "mid", 4),
            four_wire("mid", "end", 5),
            "New Reactor.g1 phases=1 bus1=mid.4 r=10 x=0",
            *(load(f"l{k}", f"end.{k}", 250 * k, 2, f"bus1=end.{k}.4") for k in (1, 2, 3)),
            load("m", "mid", 900, 1, "bus1=mid.1.2.3.4"),
        ),
        5,
    ),
    "regulators on an explicit neutral": (
        feeder(
            FOUR_WIRE,
            "New Line.a bus1=src.1.2.3.0 bus2=a.1.2.3.4 linecode=four length=2 units=km",
            *(unit(f"u{k}", f"a.{k}.4", f"r.{k}.4", KV_LN) for k in (1, 2, 3)),
            f"New Line.n phases=1 bus1=a.4 bus2=r.4 {JUMPER}",
            four_wire("r", "end", 5),
            *(load(f"l{k}", f"end.{k}", 300 * k, 2, f"bus1=end.{k}.4") for k in (1, 2, 3)),
        ),
        6,
    ),
    "ungrounded wye capacitor and load": (
        simple(
            f"New Capacitor.c bus1=mid bus2=mid.4.4.4 kv={KV} kvar=600",
            load("motor", "end", 300, 2, "bus1=end.1.2.3.4"),
        ),
        5,
    ),
    "four wires earthed at the transformer": (
        low_voltage("New Reactor.earth phases=1 bus1=box.4 r=.01 x=0"),
        3,
    ),
    "four wires with no earth": (low_voltage(), 3),
    "four wires earthed at each bus": (
        low_voltage(*(f"New Reactor.{b} phases=1 bus1={b}.4 r=2 x=0" for b in ("box", "end", "home"))),
        3,
    ),
    "four wires with a load to earth": (
        low_voltage(
            "New Reactor.e phases=1 bus1=box.4 r=.1 x=0", "New Load.e phases=1 bus1=end.3 kv=.231 kw=3"
        ),
        5,
    ),
    "four wires from a solid earth": (low_voltage().replace("box.1.2.3.4", "box.1.2.3.0"), 3),
    "tie to spare nodes of its own bus": (simple("New Line.tie bus1=mid bus2=mid.4.5.6 switch=y"), 3),
    "tie to spare nodes across the bank": (
        simple(
            "New Line.tie bus1=a bus2=end.11.12.13 linecode=three length=2 units=km",
            "New Line.switch bus1=end.11.12.13 bus2=end switch=y",
            "Open Line.switch 1",
        ),
        3,
    ),
    "opened tie across the bank": (simple(line("a", "end", 2), "Open Line.a_end 2"), 3),
    "tie of a megohm": (simple("New Line.tie bus1=a bus2=end switch=y r1=1e9 r0=1e9"), 3),
    "open bypass switch": (simple("New Line.by bus1=a bus2=r switch=y", "Open Line.by 1", kind="wye"), 3),
    **{
        f"{name} on a missing phase": (simple(line("mid", "lat", 1, "two", ".1.2"), part), 3)
        for name, part in ON_A_MISSING_PHASE.items()
    },
    "50 Hz": (feeder(line("src", "a", 1), bank("wye", "a", "r"), *TAIL, frequency=50), 3),
    "negative sequence": (
        feeder(line("src", "a", 1), bank("wye", "a", "r"), *TAIL, source=SOURCE + " sequence=neg angle=40"),
        3,
    ),
    "loop beyond the bank": (
        simple(line("r", "side", 5), line("side", "end", 2), load("s", "side.3", 300)),
        3,
    ),
    "loop round the bank": (simple(line("a", "end", 12)), 3),
    "loop of three wires": (
        feeder(ltc("delta delta"), *TAIL[:2], line("r", "end", 9), *DELTA_LOADS, source=HV, bases=f"69 {KV}"),
        3,
    ),
    "parallel lines": (simple("New Line.twin bus1=mid bus2=end linecode=three length=5 units=km"), 3),
    "one conductor open": (
        simple(line("mid", "x", 1), load("x1", "x.1", 200), load("x2", "x.2", 200), "Open Line.mid_x 1 2"),
        3,
    ),
    "single-phase circuit": (
        feeder(
            line("src", "a", 1, "one", ".1"),
            unit("u", "a.1", "r.1", KV_LN),
            line("r", "end", 6, "one", ".1"),
            load("e", "end.1", 500, 3),
            source=f"New Circuit.test bus1=src.1 phases=1 basekv={KV_LN} r1=.1 x1=.3",
        ),
        3,
    ),
}


@pytest.mark.parametrize("name", FEEDERS)
def test_the_schedule_is_the_best_and_the_bound_is_true(tmp_path, name):
    text, widest_gap_pct = FEEDERS[name]
    results = study(tmp_path, text)
    assert assert_optimal(results, text)
    assert results.steps.gap_pct[0] < widest_gap_pct


@pytest.mark.parametrize("model", range(1, 9))
def test_the_bound_is_true_for_stock_loads_below_their_vminpu(tmp_path, model):
    stock = f"New Load.e bus1=end kv={KV} kw=2500 pf=.93 model={model} zipv=[.3 .3 .4 .5 .2 .3 .6]"
    text = feeder(line("src", "a", 1), bank("ganged", "a", "r"), line("r", "end", 8), stock)
    results = study(tmp_path, text, limits={"v_min": 0.92})
    # Some models jump at vminpu, where OpenDSS has two answers, so the import itself is not compared.
    everything = Judge(text).search(list(results.voltages.node), v_min=0.92)
    best_kw, step = min(kw for _, kw, excess in everything if excess <= 0), results.steps.iloc[0]
    assert step.status == "ok"
    assert 0.9 * best_kw < step.bound_kw <= best_kw


def test_a_flow_that_never_reaches_the_usual_tolerance_is_taken_at_the_feeders_own(tmp_path):
    gensets = [
        f"New Transformer.g{k} buses=[{bus} lv{k}] conns=[wye delta] kvs=[{KV} .48] kvas=[250 250] xhl=5\n"
        f"New Line.breaker{k} bus1=lv{k} bus2=g{k} switch=y r1=1e-3 r0=1e-3 x1=1e-3 x0=1e-3 c1=0 c0=0\n"
        f"New Generator.g{k} bus1=g{k} conn=delta kv=.48 kw={77 + 17 * k} pf=.95"
        for k, bus in enumerate(["mid", "end"])
    ]
    text = simple(*gensets, load("one", "mid.2", 200)).replace(f"[{KV}]", f"[{KV} .48]")
    dss = users_engine(text + "Solve maxcontroliter=50")
    plain_kw = -dss.Circuit.TotalPower()[0]
    step = study(tmp_path, text, control={"method": "regcontrol"}).steps.iloc[0]
    assert (step.status, step.import_kw) == ("ok", pytest.approx(plain_kw, rel=1e-3))
    assert study(tmp_path, text).steps.status[0] == "ok"


def test_three_wire_sections_are_logged_line_to_line(tmp_path):
    nodes = set(study(tmp_path, FEEDERS["LTC into three wires"][0]).voltages.node)
    assert nodes == {f"{bus}.{pair}" for bus in ("r", "mid", "end") for pair in ("1.2", "2.3", "3.1")}


@pytest.mark.parametrize(
    ("text", "at_end"),
    [
        (FEEDERS["explicit neutral"][0], {"1.n4", "2.n4", "3.n4"}),
        (low_voltage(), {"1.n4", "2.n4", "3.n4"}),
        (re.sub(r"(\.[123])\.4", r"\1.10", low_voltage()), {"1.n10", "2.n10", "3.n10"}),
        (FEEDERS["ungrounded wye capacitor and load"][0], {"1", "2", "3"}),
        (simple(load("ab", "end.1.2", 1), "Open Line.mid_end 1 2"), {"1", "3"}),
    ],
    ids=["earthed", "no earth", "numbered 10", "a load's own star point", "an open phase"],
)  # fmt: skip
def test_a_bus_with_a_neutral_conductor_is_logged_from_phase_to_neutral(tmp_path, text, at_end):
    nodes = study(tmp_path, text, control={"method": "fixed"}).voltages.node
    assert {node.removeprefix("end.") for node in nodes if node.startswith("end.")} == at_end


@pytest.mark.parametrize("name", [name for name in FEEDERS if name.startswith(("tie", "opened tie"))])
def test_an_open_tie_leaves_the_gap_as_it_is_without_one(tmp_path, name):
    with_tie, without = (study(tmp_path, text).steps.gap_pct[0] for text in (FEEDERS[name][0], simple()))
    assert with_tie == pytest.approx(without, abs=0.02)


def test_a_load_on_a_missing_phase_draws_on_the_others(tmp_path):
    text = feeder(line("src", "lat", 0.1, "two", ".1.2"), load("barn", "lat", 90))
    results = study(tmp_path, text, control={"method": "fixed"})
    assert results.steps.load_kw[0] == pytest.approx(60)
    assert results.steps.losses_kw[0] < 0.1
    assert "lacks, so it draws only on the others: load.barn" in warned(results)


@pytest.mark.parametrize("parts", [[], [bank("wye", "a", "r")]], ids=["lines alone", "with a bank"])
def test_a_feeder_with_no_load_has_a_step(tmp_path, parts):
    step = study(tmp_path, feeder(line("src", "a", 1), *parts)).steps.iloc[0]
    assert (step.status, step.load_kw) == ("ok", 0)


def test_a_de_energised_island_is_named_and_left_out(tmp_path):
    island = [line("end", "x", 1), bank("ganged", "x", "y"), load("y", "y", 500), "Open Line.end_x 1"]
    text = simple(*island, f"New PVSystem.pv bus1=y kv={KV} pmpp=100 kva=110")
    results = study(tmp_path, text, dg=[{"elements": "*"}])
    assert "De-energised" in warned(results)
    assert "Regulator y is de-energised" in warned(results)
    assert not any(node.startswith(("x.", "y.")) for node in results.voltages.node)
    assert assert_optimal(results, text, names=["r"])


def test_a_bypassed_regulator_is_held_at_neutral(tmp_path):
    bypassed = [bank("ganged", "end", "y"), "New Line.bypass bus1=end bus2=y switch=yes", load("y", "y", 300)]
    text = simple(*bypassed)
    results = study(tmp_path, text)
    assert "Regulator y is bypassed" in warned(results)
    assert taps_of(results).y[0] == 0
    assert assert_optimal(results, text, names=["r"])


@pytest.mark.parametrize(
    ("part", "named"),
    [
        ("New Isource.odd bus1=end amps=5 angle=0", "isource.odd"),
        (f"New Vsource.second bus1=end basekv={KV} pu=0.98 r1=30 x1=60 r0=30 x0=60", "vsource.second"),
    ],
)
def test_what_the_opf_cannot_represent_is_named_and_repair_goes_on(tmp_path, part, named):
    text = simple(part)
    results = study(tmp_path, text)
    assert named in warned(results)
    assert results.steps.status[0] == "no_model"
    assert results.steps.bound_kw.isna().all()
    assert results.steps.violations[0] == 0


def test_dg_alone_holds_the_limits_where_there_is_no_regulator(tmp_path):
    text = feeder(
        line("src", "end", 15), load("e", "end", 100), f"New PVSystem.pv bus1=end kv={KV} pmpp=9000 kva=9000"
    )
    limits = {"v_max": 1.01}
    assert study(tmp_path, text, limits=limits, control={"method": "fixed"}).steps.violations[0] > 0
    results = study(tmp_path, text, limits=limits, dg=[{"elements": "PVSystem.*", "min_power_factor": 0.995}])
    assert (results.steps.status[0], results.steps.v_max_pu[0]) == ("ok", pytest.approx(1.01, abs=1e-4))
    assert results.steps.curtailed_kw[0] > 0
    assert results.taps.empty


@pytest.mark.parametrize(
    ("windings", "nodes"),
    [
        (["buses=[end s.1.2.0] phases=3 conns=[delta delta] kvs=[12.47 .24]"], {"s.1.2"}),
        (
            [
                "phases=1 windings=3 buses=[end.1 s.1.0 s.0.2] kvs=[7.2 .12 .12] xht=2 xlt=1.4",
                "phases=1 buses=[end.2 s.2.3] kvs=[7.2 .24]",
            ],
            {"s.1.2", "s.2.3", "s.3.1"},
        ),
    ],
    ids=["corner-grounded", "high-leg"],
)
def test_a_delta_grounded_off_centre_is_judged_line_to_line(tmp_path, windings, nodes):
    parts = [f"New Transformer.t{k} {spec} xhl=2" for k, spec in enumerate(windings)]
    text = simple(*parts, "New Load.s bus1=s.1.2 phases=1 kv=.24 kw=10").replace(f"[{KV}]", f"[{KV} .24]")
    results = study(tmp_path, text)
    assert {node for node in results.voltages.node if node.startswith("s.")} == nodes
    assert assert_optimal(results, text)


def test_no_tap_is_moved_for_a_bus_with_the_wrong_base(tmp_path):
    text = simple("New Transformer.t buses=[end s] kvs=[12.47 8.3] xhl=2")
    results = study(tmp_path, text)
    assert "Check its base" in warned(results)
    assert results.steps.violations[0] == 3
    assert taps_of(results).r[0] == taps_of(study(tmp_path, simple())).r[0]


def test_an_opened_load_draws_nothing(tmp_path):
    opened, absent = (study(tmp_path, simple(how)).steps for how in ("Open Load.end 1", "Disable Load.end"))
    assert opened.import_kw[0] == pytest.approx(absent.import_kw[0])


def secondary_grid(side, feeders=2):
    """Ungrounded primaries feed a square 208 V mesh through a network transformer at every other corner."""
    parts = [
        "New Transformer.sub buses=[src p] conns=[delta delta] kvs=[12.47 12.47] kvas=[9000 9000] xhl=4",
        "New LineCode.main r1=.03 x1=.03 r0=.1 x0=.1 c1=0 c0=0 units=km",
    ]
    ends, corners = ["p"] * feeders, list(itertools.product(range(side), repeat=2))
    for k, (i, j) in enumerate(corners):
        parts.append(f"New Load.s{i}{j} bus1=s{i}{j} kv=.208 kw={60 + 7 * k} pf=.9")
        parts += [
            line(f"s{i}{j}", f"s{a}{b}", 0.04, "main")
            for a, b in ((i + 1, j), (i, j + 1))
            if (a, b) in corners
        ]
        if (i + j) % 2 == 0:
            parts += [
                line(ends[i % feeders], f"p{i}{j}", 0.1),
                f"New Transformer.n{i}{j} buses=[p{i}{j} s{i}{j}] conns=[delta wye] kvs=[12.47 .208]",
                "~ kvas=[750 750] xhl=5",
            ]
            ends[i % feeders] = f"p{i}{j}"
    return feeder(*parts, bases=f"{KV} .208", source=SOURCE.replace("pu=1.0", "pu=1.03"))


@pytest.mark.parametrize(("side", "feeders"), [(2, 1), (3, 2), (4, 2)])
def test_a_meshed_secondary_has_a_bound(tmp_path, side, feeders):
    step = study(tmp_path, secondary_grid(side, feeders)).steps.iloc[0]
    assert step.status == "ok"
    assert 0 <= step.gap_pct < 5


@pytest.mark.parametrize("angles", [(0, -120, 120), (30, 150, -90)])
def test_a_source_for_each_phase_feeds_a_delta_winding(tmp_path, angles):
    sources = [
        f"New {name} bus1=src.{k + 1} phases=1 basekv={69 / 3**0.5} angle={angles[k]}"
        for k, name in enumerate(["Circuit.test", "Vsource.b", "Vsource.c"])
    ]
    text = feeder(ltc("delta wye"), *TAIL, source="\n".join(sources), bases=f"69 {KV}")
    results = study(tmp_path, text)
    assert set(results.voltages.node) == {f"{bus}.{k}" for bus in ("r", "mid", "end") for k in (1, 2, 3)}
    assert assert_optimal(results, text, bound=False)


def test_each_secondary_of_a_transformer_may_have_its_own_regcontrol(tmp_path):
    text = feeder(
        "New Transformer.t phases=3 windings=3 buses=[src r other] conns=[delta wye wye]"
        " kvs=[69 12.47 12.47] kvas=[9000 9000 9000] xhl=8 xht=8 xlt=12"
        " wdg=2 numtaps=8 tap=1.025 wdg=3 numtaps=8 tap=0.95",
        "New RegControl.two transformer=t winding=2 vreg=124 ptratio=60 band=4",
        "New RegControl.three transformer=t winding=3 vreg=118 ptratio=60 band=4",
        *TAIL,
        load("o", "other", 2000, 2),
        source=HV,
        bases=f"69 {KV}",
    )
    results = study(tmp_path, text)
    assert "several windings of one transformer" in warned(results)
    assert assert_optimal(results, text, bound=False)

    locks = [{"elements": name, "mode": "lock", "tap": tap} for name, tap in (("two", 1), ("three", -1))]
    step = study(tmp_path, text, regulators=locks).steps.iloc[0]
    assert step.import_kw == pytest.approx(Judge(text).solve({"two": 1, "three": -1}), rel=1e-5)
    assert 0 <= step.gap_pct < 0.1


@pytest.mark.parametrize("ohm", [1e-7, 1e-9])
def test_the_bound_holds_behind_a_source_that_is_stiff_in_one_sequence_only(tmp_path, ohm):
    source = f"New Circuit.test bus1=src basekv=69 r1={ohm} x1={ohm / 10}"
    text = feeder(ltc("delta wye"), *TAIL, source=source, bases=f"69 {KV}")
    step = study(tmp_path, text).steps.iloc[0]
    stiff = study(tmp_path, text.replace(source, HV.replace("900", "1e6"))).steps.iloc[0]
    assert step.bound_kw == pytest.approx(stiff.bound_kw, rel=1e-3)


def test_what_lies_beyond_a_upfc_is_energised(tmp_path):
    text = simple(
        "New Transformer.t phases=1 buses=[end.1 in.1] kvs=[7.2 .24] kvas=[50 50] xhl=2",
        "New XYCurve.loss npts=2 xarray=[.9 1.1] yarray=[1.01 1.01]",
        "New UPFC.u phases=1 bus1=in.1 bus2=out.1 refkv=.24 mode=1 losscurve=loss xs=.02",
        "New Load.home phases=1 bus1=out.1 kv=.24 kw=10 model=2",
    ).replace(f"[{KV}]", f"[{KV} .416]")
    results, judge = study(tmp_path, text, control={"method": "fixed"}), Judge(text)
    assert results.steps.import_kw[0] == pytest.approx(judge.solve({"r": 0}), rel=1e-5)
    assert results.voltages.set_index("node").v_pu["out.1"] == pytest.approx(judge.v_pu(["out.1"])[0], 1e-5)
    assert results.steps.status[0] in ("ok", "violation")  # the powers add up


@pytest.mark.parametrize(("ohm", "status"), [(2e-10, "ok"), (1e-13, "power_mismatch")])
def test_rounding_at_a_busbar_is_a_mismatch_only_where_it_spoils_the_flow(tmp_path, ohm, status):
    busbar = f"New Line.bar bus1=hv bus2=src r1={ohm} x1={ohm} r0={ohm} x0={ohm} c1=0 c0=0"
    parts = ltc("delta wye"), line("r", "end", 1), load("e", "end", 900, 2)
    text = feeder(busbar, *parts, source=HV.replace("src", "hv"), bases=f"69 {KV}")
    step = study(tmp_path, text, control={"method": "fixed"}).steps.iloc[0]
    true_kw = Judge(feeder(*parts, source=HV, bases=f"69 {KV}")).solve({"ltc": 0})
    assert step.status == status
    assert (step.import_kw == pytest.approx(true_kw, rel=0.01)) == (status == "ok")


def test_four_circuits_on_one_pole_line_are_scheduled_without_the_opf(tmp_path):
    circuits_at = [".".join(map(str, range(k, k + 3))) for k in (1, 4, 7, 10)]
    every = ".".join(circuits_at)
    parts = [f"New Line.poles phases=12 bus1=a.{every} bus2=b.{every} r1=.3 x1=.6 r0=.9 x0=1.9 c1=0 c0=0"]
    for k, nodes in enumerate(circuits_at):
        parts += [
            f"New Line.exit{k} bus1=end bus2=a.{nodes} linecode=three length=.1 units=km",
            *(f"New Load.{bus}{k} bus1={bus}.{nodes} kv={KV} kw=100 model=2" for bus in "ab"),
        ]
    results = study(tmp_path, text := simple(*parts))
    assert "24 coupled conductors of bus a, b" in warned(results)
    assert assert_optimal(results, text, bound=False)
