"""All of MOSEK's path that needs no licence: the task that it gets, its answers, and its failures."""

import sys

import clarabel
import numpy as np
import pytest
from circuits import KV, load, simple
from scipy import sparse
from studying import scenario_of, study, warned

from dss_svr_plugin import InputError
from dss_svr_plugin.grid.reduced.reduction import build_network
from dss_svr_plugin.opf.conic import mosek_backend, solvers
from dss_svr_plugin.opf.conic.standard_form import SolverStatus
from dss_svr_plugin.opf.formulation.mbopf import Mbopf
from dss_svr_plugin.opf.formulation.ranges import Assumptions, Ranges
from dss_svr_plugin.studies.study import open_study

mosek = pytest.importorskip("mosek")
PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=900 kva=1000"
EVERY_CONE = simple(
    PV,
    load("delta", "mid.1.2", 300),
    "New Line.tap bus1=end.1 bus2=x.1 linecode=one",
    load("x", "x.1", 90),
    kind="wye",
)


@pytest.fixture(autouse=True)
def unlicensed(tmp_path, monkeypatch):
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    mosek_backend.why_unavailable.cache_clear()
    why_unavailable = mosek_backend.why_unavailable
    yield
    why_unavailable.cache_clear()


def solve_as_read_back(task):
    """By Clarabel, from nothing but the task. The solution is then put into it."""
    rows, columns, values = task.getaccftrip()
    matrix = sparse.csr_array((values, (rows, columns)), shape=(task.getaccntot(), task.getnumvar()))
    cones, order = [], []
    for domain in map(task.getaccdomain, range(task.getnumacc())):
        kind, size = task.getdomaintype(domain), task.getdomainn(domain)
        if kind == mosek.domaintype.svec_psd_cone:
            side = round((np.sqrt(8 * size + 1) - 1) / 2)
            by_columns = [(i, j) for j in range(side) for i in range(j, side)]
            order += [len(order) + by_columns.index(entry) for entry in sorted(by_columns)]
            cones.append(clarabel.PSDTriangleConeT(side))
        else:
            order += range(len(order), len(order) + size)
            named = {"rzero": "Zero", "rplus": "Nonnegative", "quadratic_cone": "SecondOrder"}
            cones.append(getattr(clarabel, f"{named[str(kind).rpartition('.')[2]]}ConeT")(size))
    assert set(task.getvarboundslice(0, task.getnumvar())[0]) == {mosek.boundkey.fr}
    settings, cost = clarabel.DefaultSettings(), np.array(task.getc())
    settings.verbose, settings.chordal_decomposition_enable = False, False
    no_square, offset = sparse.csc_array((len(cost),) * 2), np.array(task.getaccgvector())
    found = clarabel.DefaultSolver(
        no_square, cost, -matrix[order].tocsc(), offset[order], cones, settings
    ).solve()
    duals, zeros = np.array(found.z)[np.argsort(order)], np.zeros(len(cost))
    keys = [mosek.stakey.supbas] * len(cost)
    task.putsolutionnew(mosek.soltype.itr, [], keys, [], [], found.x, [], [], [], zeros, zeros, zeros, duals)
    return found


def test_the_task_read_back_gives_the_same_bound(tmp_path):
    with open_study(scenario_of(tmp_path, EVERY_CONE, dg=[{"elements": "*"}]), with_opf=False) as opened:
        circuit = opened.controller.circuit
        point, network = circuit.observe(circuit.present_taps()), build_network(circuit.scope)
    model = Mbopf(network, Ranges(network, Assumptions(5, 0.03, 0.01), 5), "clarabel")
    problem, theta = model.problem, model.devices.parameters(point)
    instance = problem.standard.instance(problem.form.cost, theta)
    assert len({kind for (kind, _), _ in instance.cones}) == 4
    with mosek.Task() as task:
        mosek_backend.fill_task(task, instance)
        for name, value in solvers.ATTEMPTS["MOSEK"][0].items():
            task.putparam(name, str(value))
        found = solve_as_read_back(task)
        # MOSEK's own sums show that the duals are signed and ordered as it would give them.
        interior = mosek.soltype.itr
        assert max(task.getdviolvar(interior, list(range(task.getnumvar())))) < 1e-5
        assert task.getdualobj(interior) == pytest.approx(found.obj_val, abs=1e-5)
        answer = mosek_backend.read_answer(task, instance, mosek.rescode.trm_stall)
    assert answer.status is SolverStatus.INACCURATE
    result = problem.verify(answer, problem.form.cost, theta)
    assert result.solution is not None
    assert result.bound * model.scale_kw == pytest.approx(model.solve(point).objective_kw, abs=0.2)


def test_every_status_has_an_outcome():
    names = {str(status).rpartition(".")[2] for status in mosek.solsta.values}
    assert names - {"integer_optimal"} == set(mosek_backend._STATUSES)


def test_asking_for_it_without_a_licence_says_how_to_get_one(tmp_path):
    with pytest.raises(InputError, match=r"PTS.*mosek\.lic"):
        study(tmp_path, simple(), control={"solver": "mosek"})
    assert not list(tmp_path.glob("*/run"))


def test_a_folder_called_mosek_is_not_taken_for_it(tmp_path, monkeypatch):
    (tmp_path / "mosek").mkdir()
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "mosek")
        patch.setattr(sys, "path", [str(tmp_path)])
        assert f"not installed: {tmp_path / 'mosek'} only has its name" in mosek_backend.why_unavailable()


def test_auto_looks_for_it_only_once_clarabel_has_failed(tmp_path, monkeypatch):
    assert study(tmp_path, simple()).steps.status[0] == "ok"
    assert mosek_backend.why_unavailable.cache_info().misses == 0
    monkeypatch.setitem(solvers.ATTEMPTS, "CLARABEL", ({"max_iter": 2},))
    assert "MOSEK" not in warned(study(tmp_path, simple()))
    assert mosek_backend.why_unavailable.cache_info().misses == 1


@pytest.mark.parametrize("solver", ["auto", "mosek"])
def test_its_own_reason_for_failing_is_passed_on(tmp_path, monkeypatch, solver):
    """As when a licence lapses after it was checked."""
    monkeypatch.setattr(mosek_backend, "why_unavailable", lambda: "")
    monkeypatch.setitem(solvers.ATTEMPTS, "CLARABEL", ({"max_iter": 2},))
    results = study(tmp_path, simple(), control={"solver": solver})
    assert results.steps.status[0] == "solver_failed"
    assert "MOSEK failed (rescode.err_missing_license_file" in warned(results)
    assert ("CLARABEL" in warned(results)) == (solver == "auto")
