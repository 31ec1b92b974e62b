"""CIOPF and CGOPF as the paper states them, on OpenDSS's own admittances: an oracle for its wye cases."""

import warnings

import cvxpy as cp
import numpy as np

from dss_svr_plugin.opendss.compiling.loading import open_feeder

_CLARABEL = {"max_threads": 1, "chordal_decomposition_enable": False, "static_regularization_constant": 1e-7}


def admittance_form_pu(master, method, slacks):
    """The least import, per unit of 5 MVA, where cliques may have eigenvalues down to −slack."""
    slack = cp.Parameter()
    with open_feeder(master) as loaded:
        dss = loaded.dss
        dss("set controlmode=off\nsolve")
        nodes, to_pu = dss.Circuit.YNodeOrder(), 4.16**2 / 3 / 5
        on_bus = {
            bus: [k for k, n in enumerate(nodes) if n.startswith(f"{bus}.")] for bus in map(_bus, nodes)
        }
        voltage = {bus: cp.Variable((len(own),) * 2, hermitian=len(own) > 1) for bus, own in on_bus.items()}
        drawn, constraints = {k: [] for k in range(len(nodes))}, []

        def terminals():
            ends = np.reshape(dss.CktElement.NodeRef(), (dss.CktElement.NumTerminals(), -1)) - 1
            return [end[end >= 0].tolist() for end in ends]

        def corner(end):
            bus = _bus(nodes[end[0]])
            pick = np.equal.outer(end, on_bus[bus]).astype(float)
            return pick @ voltage[bus] @ pick.T

        def admittance():
            y = np.array(dss.CktElement.YPrim()).view(complex) * to_pu
            return y.reshape(round(len(y) ** 0.5), -1)

        for _ in dss.Lines:
            near, far = terminals()
            shifted = cp.Variable((2 * len(near),) * 2, hermitian=True)
            clique = shifted - slack * np.eye(2 * len(near))
            constraints += [shifted >> 0]
            constraints += [clique[: len(near), : len(near)] == corner(near)]
            constraints += [clique[len(near) :, len(near) :] == corner(far)]
            for k, row, y in zip(near + far, clique, admittance(), strict=True):
                drawn[k].append(row @ y.conj())
        for _ in dss.Capacitors:
            drawn[terminals()[0][0]].append(corner(terminals()[0])[0, 0] * admittance()[0, 0].conj())
        for _ in dss.Loads:
            drawn[terminals()[0][0]].append(complex(dss.Loads.kW(), dss.Loads.kvar()) / 5000)
        banks = {}
        for _ in dss.Transformers:
            (primary,), (secondary,) = terminals()
            drawn[primary].append(through := cp.Variable(complex=True))
            drawn[secondary].append(-through)
            banks.setdefault(_bus(nodes[primary]), []).append((primary, secondary))
    for pairs in banks.values():
        primary, secondary = (corner(end) for end in zip(*pairs, strict=True))
        for gap in (primary - 0.81 * secondary, 1.21 * secondary - primary):
            constraints += [gap >> 0 if method == "cgopf" else cp.real(cp.diag(gap)) >= 0]
    source, balanced = on_bus[_bus(nodes[0])], np.exp(-2j * np.pi / 3 * np.arange(3))
    constraints += [corner(source) == np.outer(balanced, balanced.conj())]
    squares = cp.real(cp.hstack([corner([k])[0, 0] for k in drawn]))
    constraints += [squares >= 0.81, squares <= 1.21]
    constraints += [sum(terms) == 0 for k, terms in drawn.items() if k not in source]
    problem = cp.Problem(cp.Minimize(cp.real(sum(sum(drawn[k]) for k in source))), constraints)
    values = []
    for slack.value in slacks:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # this form is only ever "almost solved"
            values.append(problem.solve("CLARABEL", warm_start=False, **_CLARABEL))
    return values


def _bus(node):
    return node.partition(".")[0]
