"""The whole search, and the completion of the rules that were given."""

from dataclasses import replace

from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.keeping import in_order_of_keeping
from conveyor.tables.rules.kinds.linear import OneOf, Sum
from conveyor.tables.rules.kinds.lookups import Lookup
from conveyor.tables.rules.search.acceptance import is_accepted
from conveyor.tables.rules.search.blanks import find_blanks
from conveyor.tables.rules.search.conditions import find_conditions
from conveyor.tables.rules.search.dummies import find_dummies
from conveyor.tables.rules.search.evidence import Evidence
from conveyor.tables.rules.search.lookups import find_calendar_lookups, find_lookups
from conveyor.tables.rules.search.orders import find_orders
from conveyor.tables.rules.search.products import find_products
from conveyor.tables.rules.search.series import find_series_rules


def search_rules(evidence: Evidence, sums: list[Sum]) -> list[Rule]:
    """All the rules that the rows show. Each kind's search only proposes, and `is_accepted` decides.

    Args:
        sums: those that the fit has found already, and that the calculator keeps.
    """
    blanks = find_blanks(evidence)
    dummies = find_dummies(evidence)
    one_of_sets = [set(rule.fields) for rule in dummies if isinstance(rule, OneOf)]
    rules: list[Rule] = [rule for rule in sums if set(rule.fields) not in one_of_sets]
    rules += dummies
    rules += find_products(evidence, rules)
    rules += find_calendar_lookups(evidence)
    lookups, clusters = find_lookups(evidence)
    rules += [
        lookup
        for lookup in (_without_known(lookup, rules, evidence) for lookup in lookups)
        if lookup.targets
    ]
    rules += find_orders(evidence, rules)
    rules += find_conditions(evidence, [*rules, *blanks], clusters)
    rules += find_series_rules(evidence)
    fitted = [rule.fitted(evidence) for rule in rules]
    return [rule for rule in fitted if rule.is_kept_by_calculator or is_accepted(rule, evidence)] + blanks


def merged(given: list[Rule], found: list[Rule]) -> list[Rule]:
    """The rules in the order of keeping, without those found that say the same as a given one."""
    meanings = [(type(rule), set(rule.fields)) for rule in given]
    rules = [*given, *(rule for rule in found if not _repeats(rule, given, meanings))]
    return in_order_of_keeping(replace(rule, place=place) for place, rule in enumerate(rules))


def _repeats(rule: Rule, given: list[Rule], meanings: list[tuple[type, set[int]]]) -> bool:
    has_same_text = any(rule.text == other.text for other in given)
    # Two conditions on one pair of columns may well differ.
    is_told_by_columns = not hasattr(rule, "premises")
    return has_same_text or (is_told_by_columns and (type(rule), set(rule.fields)) in meanings)


def _without_known(lookup: Lookup, rules: list[Rule], evidence: Evidence) -> Lookup:
    """A lookup without the targets that another rule gives from its key alone."""
    pairs = [set(rule.fields) for rule in rules]
    pairs += [{rule.fields[0], j} for rule in rules if isinstance(rule, Lookup) for j in rule.targets]
    targets = [j for j in lookup.targets if {lookup.key, j} not in pairs]
    return replace(lookup, text=evidence.writer.lookup(lookup.key, targets), targets=targets)
