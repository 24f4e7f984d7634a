"""What each of the input's masters is on one die: the cell that the platform maps it to, or else its twin."""

from or3d.design.fold.layout import Layout, Master
from or3d.design.fold.unlike.twins import DescribedLibrary, best_twin, connected_terms, in_order_of, same_pins
from or3d.errors import InputError, some
from or3d.formats.liberty.equivalent import is_comparable
from or3d.formats.platform import DieLibrary
from or3d.model.netlist import TIER_NAMES
from or3d.model.stage.journal import Journal


def counterparts(
    layout: Layout, source: DescribedLibrary, target: DescribedLibrary, die: DieLibrary, tier: int, journal: Journal
) -> list[Master | None]:
    """None where the die has no such cell. A map that Liberty shows to be wrong is refused."""
    if not (die.is_own or die.lib or die.has_map):
        return [target.library.masters.get(master.name) for master in layout.masters]
    finder = _Finder(source, target, die, TIER_NAMES[tier])
    found = [finder.counterpart(*each) for each in zip(layout.masters, connected_terms(layout), strict=True)]
    if finder.unproved:
        journal.warn(
            f"or3d cannot prove that the {TIER_NAMES[tier]} die's {some(finder.unproved)} do what the input's cells "
            "do, as no Liberty file says all that both do: check the platform's map of them"
        )
    if finder.last_resorts:
        journal.warn(
            f"the {TIER_NAMES[tier]} die may get {some(sorted(set(finder.last_resorts)))}, as no other cell there does "
            f"the same. Platform {die.platform} advises against them: to forbid them, extend it in a file of your own"
        )
    return found


class _Finder:
    def __init__(self, source: DescribedLibrary, target: DescribedLibrary, die: DieLibrary, side: str) -> None:
        self.source, self.target, self.die, self.side, self.unproved = source, target, die, side, list[str]()
        self.last_resorts = list[str]()

    def counterpart(self, master: Master, connected: set[str]) -> Master | None:
        die, masters = self.die, self.target.library.masters
        other = masters.get(name := die.master(master.name))
        if other is None and master.name in die.masters:
            raise InputError(f"the platform maps {master.name} to {name}, which the {self.side} die lacks")
        if other is not None and (found := self._mapped(master, other, connected)):
            return found
        # If the input's own cell is dont-use, its twin may be too.
        is_barred = self.source.is_barred(master.name)
        allowed = [each for each in masters.values() if is_barred or not self.target.is_barred(each.name)]
        if found := best_twin(master, connected, self.source, self.target, allowed):
            return found
        # A path would cross the bond twice for each cell that has no twin, which costs more than a weak cell does.
        weak = [each for each in masters.values() if self.target.is_last_resort(each.name)]
        if found := best_twin(master, connected, self.source, self.target, weak):
            self.last_resorts.append(found.name)
        return found

    def _mapped(self, master: Master, other: Master, connected: set[str]) -> Master | None:
        """None if the user mapped nothing, and `other` has the master's name but another function."""
        die, side, names = self.die, self.side, {term.name for term in other.terms}
        given = {term.name: pin for term in master.terms if (pin := die.pin(master.name, term.name)) != term.name}
        is_users = other.name != master.name or master.name in die.masters or bool(given)
        if other.in_rows != master.in_rows:
            raise InputError(f"{master.name} is {other.name} on the {side} die, but only one of them is a macro")
        for term in (term for term in master.terms if term.name in given and not term.is_signal):
            if any(each.name == given[term.name] and each.use != term.use for each in other.terms):
                raise InputError(
                    f"the platform maps the {term.use.lower()} pin {term.name} of {master.name} to {given[term.name]} "
                    f"on the {side} die, which is no {term.use.lower()} pin: mend [{side}.pins]"
                )
        logic, theirs = self.source.logic.get(master.name), self.target.logic.get(other.name)
        if logic and theirs and (pins := same_pins(master, logic, other, theirs, connected, given)):
            return in_order_of(master, other, given | pins)
        if logic and theirs and (is_comparable(logic) or is_comparable(theirs)):
            if not is_users:
                return None
            how = "".join(f", {pin} to {new}" for pin, new in given.items())
            raise InputError(
                f"the platform maps {master.name} to {other.name} on the {side} die{how}, but by Liberty those do "
                "not compute the same: mend the map, or leave it out, and or3d finds a cell that does"
            )
        pins = {term.name: given.get(term.name, term.name) for term in master.terms}
        for term in (
            term for term in master.terms if term.name in connected and (term.is_signal or term.name in given)
        ):
            if pins[term.name] not in names or list(pins.values()).count(pins[term.name]) > 1:
                raise InputError(
                    f"pin {term.name} of {master.name} has no pin of its own on {other.name}, whose pins are "
                    f"{', '.join(each.name for each in other.terms)}: map it in the platform's [{side}.pins]"
                )
        if master.has_signals and (is_users or (logic and theirs)):
            self.unproved.append(other.name)
        return in_order_of(master, other, {pin: new for pin, new in pins.items() if new in names})
