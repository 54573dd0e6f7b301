"""SBML is read with its own meaning, and what is not supported is refused by name."""

import math
import sys

import libsbml
import pytest
from numpy.testing import assert_array_equal

from jaxmjp import InputError
from jaxmjp.io.problem_file import load_problem
from jaxmjp.io.sbml import load_sbml


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def sbml(law="k * A", *, extra="", local="", reversible="false", amount="10", count="2"):
    """Two A make one B, with the help of a boundary species. B is a concentration, in a volume of 4."""
    common = 'compartment="cell" constant="false"'
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="m">
<listOfFunctionDefinitions>
  <functionDefinition id="hill">{mathml("lambda(k, x, x^2 / (k^2 + x^2))")}</functionDefinition>
  <functionDefinition id="loop">{mathml("lambda(x, loop(x) + loop(x))")}</functionDefinition>
</listOfFunctionDefinitions>
<listOfCompartments>
  <compartment id="cell" size="4" spatialDimensions="3" constant="true"/>
</listOfCompartments>
<listOfSpecies>
  <species id="A" {common} initialAmount="{amount}" hasOnlySubstanceUnits="true" boundaryCondition="false"/>
  <species id="B" {common} initialConcentration="1.5"
    hasOnlySubstanceUnits="false" boundaryCondition="false"/>
  <species id="food" {common} initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="true"/>
</listOfSpecies>
<listOfParameters>
  <parameter id="k" value="0.5" constant="true"/><parameter id="t" value="7" constant="true"/>
  <parameter id="bind_k" value="100" constant="true"/>
</listOfParameters>{extra}
<listOfReactions><reaction id="bind" reversible="{reversible}" fast="false">
  <listOfReactants>
    <speciesReference species="A" stoichiometry="{count}" constant="true"/>
    <speciesReference species="food" stoichiometry="1" constant="true"/>
  </listOfReactants>
  <listOfProducts><speciesReference species="B" stoichiometry="1" constant="true"/></listOfProducts>
  <kineticLaw>{mathml(law)}{local}</kineticLaw>
</reaction></listOfReactions></model></sbml>"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.xml").write_text(text, encoding=encoding)
        return load_sbml(tmp_path / "model.xml")

    return load


def first_rate(network):
    model, parameters, initial = network
    return float(model.rate(0, 3.0, [initial[name] for name in model.species], parameters))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_amounts_and_stoichiometry(load, encoding):
    model, parameters, initial = load(sbml(), encoding)
    assert (parameters, initial) == ({"k": 0.5}, {"A": 10, "B": 6, "food": 0})
    assert_array_equal(model.changes, [[-2, 1, 0]])


def test_level_2(load):
    document = libsbml.readSBMLFromString(sbml().replace("loop </ci>", "hill </ci>"))
    assert document.setLevelAndVersion(2, 4, False)
    network = load(libsbml.writeSBMLToString(document))
    assert (first_rate(network), network.model.changes.tolist()) == (5, [[-2, 1, 0]])


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("k * A * (A - 1) / 2", 22.5),
        ("cell * k * B", 3),
        ("t + 10 * time", 37),
        ("hill(A, 5) + k", 0.7),
        ("A^2 - -3 + pow(-2, 2)", 107),
        ("log10(A) + ln(exponentiale) + log(2, 8) + sqrt(16) + root(3, 27)", 12),
        ("piecewise(1, A < 5, 2, A >= 10 && !(B == 0), 3) + ceil(k) + abs(cos(pi))", 4),
        ("1.5e-3 * exp(k) + (1/4)", 1.5e-3 * math.exp(0.5) + 0.25),
    ],
)
def test_kinetic_laws(load, law, expected):
    assert first_rate(load(sbml(law))) == pytest.approx(expected)


def test_a_local_parameter_hides_the_global_one(load):
    local = '<listOfLocalParameters><localParameter id="k" value="3"/></listOfLocalParameters>'
    assert first_rate(load(sbml("k * A + bind_k", local=local))) == 130


def listed(element, attributes, content=None):
    title = "Rule" if element.endswith("Rule") else element[0].upper() + element[1:]
    return f"<listOf{title}s><{element} {attributes}>{content or mathml('1')}</{element}></listOf{title}s>"


TRIGGER = f'<trigger initialValue="true" persistent="true">{mathml("time > 1")}</trigger>'
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sbml(extra=listed("rateRule", 'variable="k"')), "rateRule k"),
        (sbml(extra=listed("assignmentRule", 'variable="k"')), "assignmentRule k"),
        (sbml(extra=listed("algebraicRule", "")), "algebraicRule"),
        (sbml(extra=listed("initialAssignment", 'symbol="A"')), "initialAssignment A"),
        (sbml(extra=listed("constraint", "")), "constraint"),
        (sbml(extra=listed("event", 'id="dose" useValuesFromTriggerTime="true"', TRIGGER)), "event dose"),
        (sbml().replace('fast="false"', 'fast="true"'), "fast reaction bind"),
        (sbml().replace('id="m"', 'id="m" conversionFactor="k"'), "conversionFactor"),
        (sbml().replace("level=", COMP), "package comp"),
        (sbml("k * A - B", reversible="true"), "reversible reaction bind"),
        (sbml("delay(A, 1)"), "delay is not supported"),
        (sbml("factorial(A)"), "factorial is not supported"),
        (sbml("piecewise(1, A > 2)"), "without otherwise"),
        (sbml("loop(A)"), "calls itself"),
        (sbml("k * C"), "'C' is no species"),
        (sbml(amount="2.5"), "initial amount of A is 2.5"),
        (sbml(count="1.5"), "stoichiometry in bind"),
        (sbml()[:900], "Not valid SBML"),
        ("<a>" * 1000, "nest deeper"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_without_libsbml_the_extra_is_named(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match=r"jaxmjp\[sbml\]"):
        load(sbml())


def test_a_problem_file_overrides_the_values_in_its_sbml(tmp_path):
    (tmp_path / "model.xml").write_text(sbml("k * A + bind_k"))
    text = 'sbml = "model.xml"\nend = 1\n[initial]\nB = 2\n[parameters]\nk = "Gamma(1, 1)"'
    (tmp_path / "problem.toml").write_text(text)
    target = load_problem(tmp_path / "problem.toml").target
    assert (target.space.names, target.space.fixed["bind_k"], target.initial) == (("k",), 100, (10, 2, 0))
