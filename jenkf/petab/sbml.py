"""An SBML file as formulas of its ids. Whatever would be misread is refused."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import libsbml

from jenkf.petab.files import read_xml
from jenkf.petab.formulas import ONE, ZERO, Formula, number, symbol
from jenkf.petab.mathml import MathReader
from jenkf.petab.symbols import TIME

# These only draw or annotate a model, or are how libSBML holds the maths of level 3, version 2.
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


class Reset(NamedTuple):
    """An SBML event.

    Attributes:
        label: For messages.
        trigger: It fires when this turns true.
        values: What it assigns, by id.
        at_start: Whether it fires if the trigger is true from the start.
        early_values: Whether the values are taken before other events of the same moment act.
        persistent: Whether it fires even if those have made the trigger false again.
    """

    label: str
    trigger: Formula
    values: dict[str, Formula]
    at_start: bool = False
    early_values: bool = False
    persistent: bool = True


@dataclasses.dataclass
class Network:
    """A model. A species' id means its concentration if it is in `homes`, and else its amount.

    Attributes:
        source: The file's name.
        kinds: What each id is. A reaction's own parameter has the id `reaction.parameter`.
        initial: The values at the start, where the file has them.
        rules: What is computed at all times: assignment rules and the rates of reactions.
        rates: The derivatives that rate rules give.
        flows: The derivatives of the amounts that reactions change.
        homes: The compartment of each concentration.
        events: In the order in which they act.
    """

    source: str
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    initial: dict[str, Formula] = dataclasses.field(default_factory=dict)
    rules: dict[str, Formula] = dataclasses.field(default_factory=dict)
    rates: dict[str, Formula] = dataclasses.field(default_factory=dict)
    flows: dict[str, Formula] = dataclasses.field(default_factory=dict)
    homes: dict[str, str] = dataclasses.field(default_factory=dict)
    events: list[Reset] = dataclasses.field(default_factory=list)

    @property
    def changing(self) -> set[str]:
        """The ids that the model itself changes, other than by `rules`."""
        return {*self.rates, *self.flows, *(name for x in self.events for name in x.values)}


def read_network(path: Path) -> Network:
    """The model in a file."""
    document = libsbml.readSBMLFromString(read_xml(path))
    _check_document(document, path.name)
    return _Reader(document.getModel(), path.name).network


def _check_document(document: Any, source: str) -> None:
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if name not in _HARMLESS_PACKAGES and document.getPackageRequired(name):
            raise ValueError(f"{source} needs the SBML package {name!r}, which is not supported.")
    for error in map(document.getError, range(document.getNumErrors())):
        drawing = error.getPackage() in ("layout", "render", "groups")
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not drawing:
            fault = " ".join(error.getMessage().split())
            raise ValueError(f"{source}, line {error.getLine()}: this is not valid SBML. {fault}")
    if document.getModel() is None:
        raise ValueError(f"{source} holds no SBML model.")
    if document.getLevel() < 2:
        raise ValueError(f"{source} is SBML level 1, which is not supported. Convert it to 2 or 3.")


class _Reader:
    def __init__(self, model: Any, source: str) -> None:
        self.model, self.network, self.math = model, Network(source), MathReader(model)
        self.uses: list[tuple[Any, Formula]] = []
        self._read_values()
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        self._read_rules()
        ranked = [self._read_event(event) for event in model.getListOfEvents()]
        self.network.events = [event for _, event in sorted(ranked, key=lambda x: -x[0])]
        self._define_rates_of()
        for element, formula in self.uses:
            for name in sorted(formula.symbols - self.network.kinds.keys() - {TIME.value}):
                raise self._error(element, f"reads {name!r}, which the model does not define")
        for constraint in model.getListOfConstraints():
            warnings.warn(str(self._error(constraint, "is not checked")), stacklevel=2)

    def _error(self, element: Any, fault: str) -> ValueError:
        return ValueError(f"{self._label(element)} {fault}.")

    def _label(self, element: Any) -> str:
        names = (element.getId(), element.getIdAttribute(), element.getMetaId())
        name = next((f" {name!r}" for name in names if name), "")
        return f"{self.network.source}, line {element.getLine()}: {element.getElementName()}{name}"

    def _formula(self, owner: Any, holder: Any = None, local: Any = None) -> Formula:
        tree = (owner if holder is None else holder).getMath()
        try:
            if tree is None:
                raise ValueError("lacks a formula")
            formula = self.math.read(tree, local or {})
        except ValueError as error:
            raise self._error(owner, str(error)) from None
        self.uses.append((owner, formula))
        return formula

    def _declare(self, element: Any, kind: str, value: float | None, prefix: str = "") -> str:
        if (name := prefix + element.getId()) in self.network.kinds:
            raise self._error(element, f"has the same id as a {self.network.kinds[name]}")
        self.network.kinds[name] = kind
        if value is not None and value == value:
            self.network.initial[name] = number(value)
        return name

    def _read_values(self) -> None:
        model, network = self.model, self.network
        for x in model.getListOfCompartments():
            self._declare(x, "compartment", x.getSize() if x.isSetSize() else None)
        for x in model.getListOfSpecies():
            name, home = self._declare(x, "species", None), model.getCompartment(x.getCompartment())
            if home is None:
                raise self._error(x, f"lies in {x.getCompartment()!r}, which is no compartment")
            flat = home.getSpatialDimensionsAsDouble() == 0
            size, is_amount = symbol(home.getId()), x.getHasOnlySubstanceUnits() or flat
            if not is_amount:
                network.homes[name] = home.getId()
            if x.isSetInitialAmount():
                network.initial[name] = number(x.getInitialAmount()) / (ONE if is_amount else size)
            elif x.isSetInitialConcentration():
                value = number(x.getInitialConcentration())
                network.initial[name] = value * (size if is_amount else ONE)
        for x in model.getListOfParameters():
            self._declare(x, "parameter", x.getValue() if x.isSetValue() else None)

    def _read_reaction(self, reaction: Any) -> None:
        model, network, law = self.model, self.network, reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise self._error(reaction, "is a fast reaction, which is not supported")
        if law is None:
            raise self._error(reaction, "has no kinetic law")
        name, local = self._declare(reaction, "reaction", None), {}
        for x in map(law.getParameter, range(law.getNumParameters())):
            value = x.getValue() if x.isSetValue() else None
            local[x.getId()] = symbol(self._declare(x, "parameter", value, f"{name}."))
        network.rules[name] = self._formula(reaction, law, local)
        for species_id, count, is_product in self._participants(reaction):
            if (species := model.getSpecies(species_id)) is None:
                raise self._error(reaction, f"changes {species_id!r}, which is no species")
            if species.getBoundaryCondition():
                continue
            if species.getConstant():
                raise self._error(reaction, f"changes {species_id!r}, which is constant")
            factor = species.getConversionFactor() or model.getConversionFactor()
            flow = (symbol(factor) if factor else ONE) * count * symbol(name)
            self.uses.append((species, flow))
            before = network.flows.get(species_id, ZERO)
            network.flows[species_id] = before + flow if is_product else before - flow

    def _participants(self, reaction: Any) -> Iterator[tuple[str, Formula, bool]]:
        for side in (reaction.getListOfReactants(), reaction.getListOfProducts()):
            for x in side:
                value = x.getStoichiometry() if x.getLevel() < 3 or x.isSetStoichiometry() else None
                if x.isSetStoichiometryMath():
                    count = self._formula(reaction, x.getStoichiometryMath())
                elif x.isSetId() and x.getLevel() > 2:
                    count = symbol(self._declare(x, "stoichiometry", value))
                elif value is None:
                    raise self._error(reaction, f"has no stoichiometry for {x.getSpecies()!r}")
                else:
                    count = number(value / x.getDenominator())
                yield x.getSpecies(), count, side.getElementName() == "listOfProducts"

    def _read_rules(self) -> None:
        network, assigned = self.network, set()
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                names = ", ".join(sorted(self._formula(rule).symbols))
                raise self._error(
                    rule, f"is an algebraic rule (on {names}), which is not supported"
                )
            name = self._target(rule, rule.getVariable())
            if name in network.rates or name in network.flows:
                raise self._error(rule, f"sets {name!r}, which a rule or reaction already changes")
            (network.rates if rule.isRate() else network.rules)[name] = self._formula(rule)
        for x in self.model.getListOfInitialAssignments():
            if (name := self._target(x, x.getSymbol())) in assigned:
                raise self._error(x, f"is the second for {name!r}")
            network.initial[name] = self._formula(x)
            assigned.add(name)

    def _target(self, element: Any, name: str) -> str:
        if name not in self.network.kinds:
            raise self._error(element, f"sets {name!r}, which the model does not define")
        if name in self.network.rules:
            raise self._error(element, f"sets {name!r}, which a rule already computes")
        return name

    def _read_event(self, event: Any) -> tuple[float, Reset]:
        if event.isSetDelay() and self._formula(event, event.getDelay()) is not ZERO:
            raise self._error(event, "has a delay, which is not supported")
        priority = self._formula(event, event.getPriority()) if event.isSetPriority() else ZERO
        if priority.symbols and self.model.getNumEvents() > 1:
            raise self._error(event, "has a priority that is not a number, which is not supported")
        if (trigger := event.getTrigger()) is None:
            raise self._error(event, "has no trigger")
        values = {
            self._target(event, x.getVariable()): self._formula(event, x)
            for x in event.getListOfEventAssignments()
        }
        return 0.0 if priority.symbols else priority.value, Reset(
            self._label(event),
            self._formula(event, trigger),
            values,
            at_start=not trigger.getInitialValue(),
            early_values=event.getUseValuesFromTriggerTime(),
            persistent=trigger.getPersistent(),
        )

    def _define_rates_of(self) -> None:
        network = self.network
        for name in sorted(self.math.rates_read):
            home = network.homes.get(name)
            diluted = name not in network.rates and (home in network.rates or home in network.rules)
            if name not in network.kinds or name in network.rules or diluted:
                raise ValueError(
                    f"{network.source}: rateOf({name}) is not supported. It must be of an id that "
                    "no assignment rule sets, in a compartment whose size no rule sets."
                )
            flow = network.flows.get(name, ZERO) / (symbol(home) if home else ONE)
            network.kinds[f"rateOf({name})"] = "rate"
            network.rules[f"rateOf({name})"] = network.rates.get(name, flow)
