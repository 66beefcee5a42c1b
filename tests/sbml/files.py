"""Small SBML files, written from infix formulas."""

import pytest

libsbml = pytest.importorskip("libsbml")

CORE = "http://www.sbml.org/sbml/level3/version{}/core"
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
MATHML = 'xmlns="http://www.w3.org/1998/Math/MathML"'


def math(formula):
    if formula.startswith("<"):
        return f"<math {MATHML}>{formula}</math>"
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(kind, items):
    items = list(items)
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def flag(value):
    return str(value).lower()


def compartment(name="cell", size=2.0, constant=True):
    return f'<compartment id="{name}" size="{size}" constant="{flag(constant)}"/>'


def species(name, start, *, home="cell", amount=False, boundary=False, as_amount=False):
    return (
        f'<species id="{name}" compartment="{home}" constant="false" '
        f'initial{"Amount" if amount else "Concentration"}="{start}" '
        f'hasOnlySubstanceUnits="{flag(as_amount)}" boundaryCondition="{flag(boundary)}"/>'
    )


def parameter(name, value=None, constant=True):
    stated = "" if value is None else f'value="{value}"'
    return f'<parameter id="{name}" {stated} constant="{flag(constant)}"/>'


def reaction(name, reactants, products, law, *, local=None, fast=None):
    def side(kind, names):
        entry = '<speciesReference species="{}" stoichiometry="1" constant="true"/>'
        return listed(kind, map(entry.format, names.split()))

    own = (f'<localParameter id="{key}" value="{value}"/>' for key, value in (local or {}).items())
    speed = "" if fast is None else f'fast="{flag(fast)}"'
    return (
        f'<reaction id="{name}" reversible="true" {speed}>{side("Reactants", reactants)}'
        f"{side('Products', products)}<kineticLaw>{math(law)}{listed('LocalParameters', own)}"
        "</kineticLaw></reaction>"
    )


def rule(kind, variable, formula):
    target = f'variable="{variable}"' if variable else ""
    return f"<{kind}Rule {target}>{math(formula)}</{kind}Rule>"


def initial(symbol, formula):
    return f'<initialAssignment symbol="{symbol}">{math(formula)}</initialAssignment>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{math(formula)}</functionDefinition>'


def event(name, trigger, assign, *, delay=None, priority=None, persistent=True):
    parts = "".join(
        f"<{tag}>{math(formula)}</{tag}>"
        for tag, formula in (("priority", priority), ("delay", delay))
        if formula
    )
    changes = (
        f'<eventAssignment variable="{key}">{math(value)}</eventAssignment>'
        for key, value in assign.items()
    )
    return (
        f'<event id="{name}" useValuesFromTriggerTime="true"><trigger initialValue="true" '
        f'persistent="{flag(persistent)}">{math(trigger)}</trigger>{parts}'
        f"{listed('EventAssignments', changes)}</event>"
    )


def document(*, version=2, header="", inside="", beside="", attributes="", **lists):
    """Return a model; each keyword such as ``InitialAssignments`` gives the items of a list."""
    body = "\n".join(listed(kind, items) for kind, items in lists.items())
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="{CORE.format(version)}" level="3" '
        f'version="{version}" {header}>\n<model id="m" {attributes}>\n{inside}\n{body}\n</model>'
        f"{beside}</sbml>\n"
    )


def decay(**changes):
    """Return A -> B in a cell of size 2, with [A] = 3 exp(-t / 2)."""
    lists = {
        "Compartments": [compartment()],
        "Species": [species("A", 3), species("B", 0)],
        "Parameters": [parameter("k", 0.5)],
        "Reactions": [reaction("r", "A", "B", "k * A * cell")],
    }
    return document(**(lists | changes))
