"""Reaction networks in SBML. Whatever would change the process and is not supported is refused by name."""

import keyword
import math
import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..model.network import Model
from ..model.reaction import RESERVED_NAMES, Reaction
from .mathml import MathWriter
from .text import MEGABYTE, decode, read_bytes

MAX_SBML_BYTES = 10 * MEGABYTE
MAX_XML_DEPTH = 300
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


class SbmlNetwork(NamedTuple):
    """In the order of `simulate`'s arguments."""

    model: Model
    parameters: dict[str, float]
    initial: dict[str, int]


def load_sbml(path: str | PathLike[str]) -> SbmlNetwork:
    """The model in an SBML file, with its parameter values and initial counts. Needs `jaxmjp[sbml]`.

    Amounts are counts and each kinetic law is a whole propensity. A local parameter `k` of reaction `r`
    becomes `r_k`. A name that is reserved here, such as `lambda` or `t`, gains a trailing underscore.
    """
    try:
        import libsbml
    except ImportError:
        raise InputError("Reading SBML needs python-libsbml: pip install 'jaxmjp[sbml]'") from None
    text = decode(read_bytes(Path(path), MAX_SBML_BYTES), str(path)).content
    try:
        _check_xml(text)
        # The text is decoded already, so a declared encoding no longer applies.
        document = libsbml.readSBMLFromString(_DECLARATION + re.sub(r"\A\s*<\?xml[^>]*>", "", text))
        _check_document(document)
        _refuse_unsupported(document)
        return _Converter(document.getModel()).network()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_xml(text: str) -> None:
    """libsbml expands entities and recurses without limit, so such files must not reach it."""
    if "<!ENTITY" in text:
        raise InputError("XML entities are not supported; write their text out.")
    depth = 0
    for tag in re.finditer(r"<(?![!?])[^<>]*>", text):
        depth = max(0, depth + (-1 if tag[0].startswith("</") else not tag[0].endswith("/>")))
        if depth > MAX_XML_DEPTH:
            raise InputError(f"Its elements nest deeper than the limit of {MAX_XML_DEPTH}.")


def _check_document(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            raise InputError(
                f"Not valid SBML, at line {error.getLine()}: {' '.join(error.getMessage().split())}"
            )
    if document.getModel() is None:
        raise InputError("It holds no SBML model.")


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    plugins = map(document.getPlugin, range(document.getNumPlugins()))
    packages = [plugin.getPackageName() for plugin in plugins]
    reactions, species = model.getListOfReactions(), model.getListOfSpecies()
    found = [f"package {name}" for name in packages if name not in _HARMLESS_PACKAGES]
    found += [f"event {event.getId()}" for event in model.getListOfEvents()]
    found += [f"{rule.getElementName()} {rule.getVariable()}" for rule in model.getListOfRules()]
    found += [f"initialAssignment {item.getSymbol()}" for item in model.getListOfInitialAssignments()]
    found += ["constraint"] * bool(model.getNumConstraints())
    found += ["conversionFactor"] * any(item.isSetConversionFactor() for item in (model, *species))
    found += [f"fast reaction {r.getId()}" for r in reactions if r.isSetFast() and r.getFast()]
    if found:
        raise InputError(f"Not supported: {', '.join(map(str.strip, found))}. Write the model without them.")


class _Converter:
    def __init__(self, model: Any):
        self.sbml = model
        self.taken = {element.getId() for element in model.getListOfAllElements() if element.isSetId()}
        self.names: dict[str, str] = {}
        self.values: dict[str, float] = {}
        self.initial: dict[str, int] = {}
        # What each identifier stands for in a kinetic law.
        self.symbols = {c.getId(): repr(c.getSize()) for c in model.getListOfCompartments() if c.isSetSize()}
        self.functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}

    def network(self) -> SbmlNetwork:
        for species in self.sbml.getListOfSpecies():
            self._add_species(species)
        for parameter in self.sbml.getListOfParameters():
            self.symbols[parameter.getId()] = self._add_parameter(self._name(parameter.getId()), parameter)
        model = Model(list(map(self._reaction, self.sbml.getListOfReactions())), species=list(self.initial))
        used = {name: value for name, value in self.values.items() if name in model.parameter_names}
        return SbmlNetwork(model, used, self.initial)

    def _name(self, identifier: str) -> str:
        if identifier not in self.names:
            is_reserved = keyword.iskeyword(identifier) or identifier in RESERVED_NAMES
            self.names[identifier] = self._fresh(f"{identifier}_") if is_reserved else identifier
        return self.names[identifier]

    def _fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def _add_parameter(self, name: str, parameter: Any) -> str:
        if parameter.isSetValue():
            self.values[name] = parameter.getValue()
        return name

    def _size(self, species: Any) -> str:
        if species.getCompartment() not in self.symbols:
            raise InputError(f"Species {species.getId()} is a concentration; give its compartment a size.")
        return self.symbols[species.getCompartment()]

    def _add_species(self, species: Any) -> None:
        name = self._name(species.getId())
        compartment = self.sbml.getCompartment(species.getCompartment())
        is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        self.symbols[species.getId()] = name if is_amount else f"({name} / {self._size(species)})"
        if species.isSetInitialAmount():
            self.initial[name] = _whole(species.getInitialAmount(), f"The initial amount of {name}")
        elif species.isSetInitialConcentration():
            amount = species.getInitialConcentration() * float(self._size(species))
            self.initial[name] = _whole(amount, f"The initial amount of {name}")
        else:
            raise InputError(f"Species {name} has no initial amount; give it one.")

    def _reaction(self, reaction: Any) -> Reaction:
        name, law = self._name(reaction.getId()), reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise InputError(f"Reaction {name} has no kineticLaw; give it one.")
        local = {
            parameter.getId(): self._add_parameter(self._fresh(f"{name}_{parameter.getId()}"), parameter)
            for parameter in map(law.getParameter, range(law.getNumParameters()))
        }
        try:
            rate = MathWriter(self.functions).write(law.getMath(), self.symbols | local)
        except InputError as error:
            raise InputError(f"In the kineticLaw of {name}: {error}") from None
        # Level 2 makes "reversible" the default, so only a law that can be a net rate shows that it is meant.
        if reaction.getReversible() and re.search(r"(?<!\de)-", rate):
            raise InputError(
                f"Not supported: reversible reaction {name}. Split it into two one-way reactions."
            )
        sides = (
            self._side(side, name) for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
        )
        return Reaction(name, next(sides), next(sides), rate)

    def _side(self, references: Any, reaction: str) -> dict[str, int]:
        counts = Counter[str]()
        for reference in references:
            species = self.sbml.getSpecies(reference.getSpecies())
            if species is None:
                raise InputError(f"Reaction {reaction} uses the undeclared species {reference.getSpecies()}.")
            if reference.isSetStoichiometryMath():
                raise InputError(f"Not supported: stoichiometryMath, in {reaction}. Write a whole number.")
            if not (species.getBoundaryCondition() or species.getConstant()):
                count = reference.getStoichiometry() / reference.getDenominator()
                counts[self._name(species.getId())] += _whole(count, f"A stoichiometry in {reaction}")
        return dict(+counts)


def _whole(value: float, what: str) -> int:
    if not (0 <= value < 2**53 and math.isclose(value, round(value), rel_tol=1e-12)):
        raise InputError(f"{what} is {value:g}, but must be a whole number: amounts are counts of items.")
    return round(value)
