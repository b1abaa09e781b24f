"""SBML's meaning, against solutions in closed form, and what is refused."""

import math
import re

import libsbml
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jenkf
from tests.petab.writing import Model, predicted

T = np.array([0.0, 0.5, 1.0, 2.5, 4.0])


def solved(model, folder, observe, p=None, times=T, t0=0.0, **columns):
    p = p or {"unused": 1.0}
    ode = jenkf.read_sbml(model.save(folder), observe, t0=t0)
    problem = jenkf.Problem(dict.fromkeys(p, dist.Normal(0, 1)), ode, jenkf.Gaussian(1.0))
    data = jenkf.Observations(times, np.ones((len(times), len(observe))), **columns)
    return predicted(problem, data, p).T


def test_reactions_in_compartments(tmp_path):
    model = Model(k=100.0, factor=3.0, half=None)
    model.compartment("cell", 2.0), model.compartment("nucleus", 0.5)
    model.species("A", "cell", InitialAmount=4.0)
    model.species("B", "nucleus", InitialConcentration=1.0)
    model.species("C", "cell", InitialConcentration=3.0, HasOnlySubstanceUnits=True)
    model.species("D", "cell", InitialConcentration=0.0, ConversionFactor="factor")
    model.species("source", "cell", InitialConcentration=5.0, BoundaryCondition=True)
    model.function("product", "lambda(a, k, a * k)")
    model.function("twice", "lambda(k, product(k, 2))")
    model.reaction("move", {"A": 1}, {"B": 2}, "product(k, A) * cell", k=0.7)
    feed = model.reaction("feed", {"source": 1}, {"C": 1, "D": 1}, "twice(half) * source")
    feed.getProduct(0).setId("count")
    model.initial(half="k / 2", count="A + 1")
    observe = ["A", "B", "C", "D", "source", "scale * move", "rateOfA"]
    model._make("Parameter", Id="rateOfA", Constant=False), model.rules(rateOfA="rateOf(A)")
    a = 2 * np.exp(-0.7 * T)
    exact = [a, 1 + 8 * (2 - a), 6 + 3 * T, 1.5 * T, 5 + 0 * T, 14 * a, -0.7 * a]
    assert_allclose(solved(model, tmp_path, observe, {"k": 0.2, "scale": 10}), exact, 1e-6)


def test_compartments_that_grow(tmp_path):
    model = Model(2, 4, n=2.0)
    model.compartment("ruled", 7.0), model.compartment("growing", 1.0)
    model.rules(ruled="2 + time"), model.rates(growing="growing")
    model.species("A", "ruled", InitialConcentration=3.0)
    model.species("B", "growing", InitialAmount=2.0, BoundaryCondition=True)
    model.species("C", "growing", InitialConcentration=1.0), model.rates(C="1")
    loss = model.reaction("loss", {"A": 1}, {}, "k * A * ruled", k=0.25)
    model._make("StoichiometryMath", loss.getReactant(0), "n")
    exact = [8 * np.exp(-T / 2) / (2 + T), 2 * np.exp(-T), 1 + T]
    assert_allclose(solved(model, tmp_path, ["A", "B", "C"], {"A": 4.0}), exact, 1e-6)


def test_known_switches_become_jumps(tmp_path):
    model = Model(x=0.0)
    model.rates(x="piecewise(1000, 2 * time - 3 > 0 && time <= 1.501, 0)")
    assert jenkf.read_sbml(model.save(tmp_path)).integrator.jumps == (1.5, 1.501)
    assert_allclose(solved(model, tmp_path, ["x"]), [T > 1.5], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("on", [1.7, 0.0])
def test_a_pulse_at_a_parameters_time(tmp_path, on):
    model = Model(x=0.0, z=0.0, on=9.0)
    model.rates(
        x="piecewise(1e4, time > on && time <= on + 1e-4, 0)",
        z="piecewise(1, time - floor(time) < 0.25, 0)",
    )
    exact = [on < T, np.floor(T) / 4 + np.minimum(T % 1, 0.25)]
    assert_allclose(solved(model, tmp_path, ["x", "z"], {"on": on}), exact, 1e-5)


@pytest.mark.slow
def test_when_events_fire(tmp_path):
    names = "always start chained reach after equal saw resting".split()  # noqa: SIM905
    model = Model(x=0.0, **dict.fromkeys(names, 0.0))
    model.rates(x="1")
    model.event("time >= 0", always="always + 1")
    model.event("x < 5 && time >= 0", initially=False, start="start + 1")
    model.event("start == 1", chained="chained + 1")
    model.event("time >= 1", reach="time")
    model.event("time > 1", after="after + 1")
    model.event("time == 2", equal="equal + 1")
    model.event("x >= 1.5", x="0", saw="saw + 1")
    model.event("always > 0", initially=False, resting="1")
    exact = [0 * T, T >= 0, T >= 0, T >= 1, T > 1, T >= 2, T // 1.5, 0 * T, T % 1.5]
    assert_allclose(solved(model, tmp_path, [*names, "x"]), exact, 1e-6)


@pytest.mark.slow
def test_events_of_one_moment(tmp_path):
    model = Model(a=1.0, b=2.0, late=0.0, skipped=0.0)
    model.compartment("cell", 1.0), model.species("A", "cell", InitialConcentration=6.0)
    model.event("time >= 2", early=False, rank="1", late="a + 10 * b")
    model.event("time >= 2", rank="3", a="b", cell="3")
    model.event("time >= 2", rank="2", b="a")
    model.event("time >= 2 && a < 1.5", persistent=False, rank="0", skipped="1")
    found = solved(model, tmp_path, ["a", "b", "late", "skipped", "A"], times=[1.0, 3.0], t0=0.5)
    assert_allclose(found.T, [[1, 2, 0, 0, 6], [2, 1, 12, 0, 2]])


MATHS = {
    "log(2, 8) + log10(100) + ln(exponentiale)": 6,
    "root(3, 27) + sqrt(16) + 2^-1": 7.5,
    "factorial(4) + ceil(1.2) + floor(-1.2) + abs(-1)": 25,
    "max(1, 3, 2) + min(4, 5) + rem(7, 4) + quotient(7, 2)": 13,
    "xor(true, true, true) + implies(false, false) + lt(1, 2, 2) + !(1 != 1)": 3,
    "piecewise(1, false, 2, true) + sec(1) + arccoth(2) + pi": (
        2 + 1 / math.cos(1) + math.atanh(0.5) + math.pi
    ),
    " + ".join(["1.1e-3"] * 3000): 3.3,
}


@pytest.mark.parametrize(("text", "value"), MATHS.items(), ids=range(len(MATHS)))
def test_maths(tmp_path, x64, text, value):
    model = Model(x=None)
    model.rules(x=text)
    ode = jenkf.read_sbml(model.save(tmp_path), "x")
    assert ode.observe(0.0, None, {}) == pytest.approx(value, 1e-12)


def decay(level=3, version=1):
    model = Model(level, version, k=1.0, x=0.0, z=0.0)
    model.compartment("cell", 1.0), model.species("A", "cell", InitialConcentration=1.0)
    model.reaction("loss", {"A": 1}, {}, "k * A")
    return model


def composed(model):
    model.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    model.document.setPackageRequired("comp", True)


def doubling(model):
    model.function("f0", "lambda(x, x)")
    for i in range(40):
        model.function(f"f{i + 1}", f"lambda(x, f{i}(x) + f{i}(x))")
    model.rules(x="f40(k)")


REFUSED = {
    "reaction 'loss' is a fast": lambda m: m.model.getReaction(0).setFast(True),
    "'loss' has no kinetic law": lambda m: m.model.getReaction(0).unsetKineticLaw(),
    "event 'event0' has a delay": lambda m: m._make("Delay", m.event("time > 1", x="1"), "k"),
    "'x' has a delay": lambda m: m.rules(x="delay(A, 1)"),
    "'balance' is an algebraic rule (on k, x)": lambda m: m._make(
        "AlgebraicRule", math="x - k", MetaId="balance"
    ),
    "package 'comp'": composed,
    "reads 'y', which the model does not define": lambda m: m.rates(x="y"),
    "sets 'A', which a rule or reaction already": lambda m: m.rates(A="1"),
    "is defined in terms of itself": lambda m: m.rules(k="x", x="z", z="k + 1"),
    "calls 'f', which": lambda m: m.rules(x="f(1)"),
    "calls itself": lambda m: (m.function("f", "lambda(x, f(x))"), m.rules(x="f(1)")),
    "beyond 2,000 terms": doubling,
    "'event0' tests a changing value for equality": lambda m: m.event("A == 0.5", x="1"),
    "'event1' has a priority": lambda m: [m.event("A < 1", rank=x, z="1") for x in ("1", "k")],
    "has the same id as a parameter": lambda m: m.reaction("k", {}, {}, "1"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, monkeypatch, message):
    monkeypatch.setattr("jenkf.petab.mathml._MOST_TERMS", 2000 if "terms" in message else 10**6)
    REFUSED[message](model := decay())
    with pytest.raises(ValueError, match=f"model.xml.*{re.escape(message)}"):
        jenkf.read_sbml(model.save(tmp_path))


def test_a_constraint_is_not_skipped_silently(tmp_path):
    (model := decay())._make("Constraint", math="A > 0", MetaId="positive")
    with pytest.warns(UserWarning, match="'positive' is not checked"):
        jenkf.read_sbml(model.save(tmp_path))


def test_a_prior_for_what_a_rule_computes_is_refused(tmp_path):
    (model := decay()).rules(x="2 * k")
    ode = jenkf.read_sbml(model.save(tmp_path))
    problem = jenkf.Problem({"x": dist.Normal(0, 1)}, ode, jenkf.Gaussian(1.0))
    with pytest.raises(ValueError, match="'x' cannot be given a value"):
        problem.check(jenkf.Observations([1.0], [1.0]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("entity", ['"2"', 'SYSTEM "number.txt"'])
def test_no_entity_is_expanded(tmp_path, entity, encoding):
    (tmp_path / "number.txt").write_text("2")
    text = (path := decay().save(tmp_path)).read_text().replace('size="1"', 'size="&e;"')
    path.write_text(text.replace("<sbml", f"<!DOCTYPE sbml [<!ENTITY e {entity}>]><sbml"), encoding)
    with pytest.raises(ValueError, match=r"model\.xml, line 2: a DOCTYPE is refused"):
        jenkf.read_sbml(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid XML"),
        ("<model xmlns='http://www.cellml.org/cellml/2.0#'/>", "not valid SBML"),
        ("<a>" * 5000 + "</a>" * 5000, "nested too deeply"),
    ],
    ids=range(3),
)
def test_what_is_not_sbml(tmp_path, text, message):
    (tmp_path / "model.xml").write_text(text)
    with pytest.raises(ValueError, match=message):
        jenkf.read_sbml(tmp_path / "model.xml")


@pytest.mark.slow
def test_no_step_spans_a_short_window_or_a_periodic_pulse(tmp_path):
    model = Model(k=1.0, x=0.0, pulses=0.0, count=0.0)
    model.rates(x="-0.001 * x", pulses="piecewise(k, time - 24 * floor(time / 24) < 0.5, 0)")
    model.event("time >= 30 && time < 30.1", x="x + 10")
    model.event("time == 5 && k > 0", count="count + 1")
    found = solved(model, tmp_path, ["x", "pulses", "count"], times=np.array([230.0]))
    assert_allclose(found.ravel(), [10 * math.exp(-0.2), 5, 1], 1e-5)


def test_a_rational_stoichiometry_of_level_2(tmp_path):
    model = Model(2, 4)
    model.compartment("cell", 1.0), model.species("A", "cell", InitialConcentration=0.0)
    model.reaction("feed", {}, {"A": 3}, "1").getProduct(0).setDenominator(2)
    assert_allclose(solved(model, tmp_path, ["A"])[0], 1.5 * T, 1e-6)
