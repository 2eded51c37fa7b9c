"""The whole search, and the completion of the rules that were given."""

from dataclasses import replace

from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.conditions import Blank
from conveyor.tables.rules.kinds.linear import Inequality, OneOf, Sum
from conveyor.tables.rules.kinds.lookups import Lookup
from conveyor.tables.rules.search.conditions import find_conditions
from conveyor.tables.rules.search.dummies import find_dummies
from conveyor.tables.rules.search.evidence import Evidence
from conveyor.tables.rules.search.lookups import find_calendar_lookups, find_lookups
from conveyor.tables.rules.search.orders import find_orders
from conveyor.tables.rules.search.products import find_products
from conveyor.tables.rules.search.series import find_series_rules

# A rule that more of the large sample's rows break has held in the searched ones by luck.
_MAX_BROKEN_SHARE = 0.02


def search_rules(evidence: Evidence, sums: list[Sum], blanks: list[Blank]) -> list[Rule]:
    """All the rules that the rows show.

    Args:
        sums, blanks: those that the fit has found already, and that were counted as the rows were read.
    """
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
    return [rule for rule in fitted if _is_confirmed(rule, evidence)] + blanks


def in_order_of_settling(given: list[Rule], found: list[Rule]) -> list[Rule]:
    """The rules, with the given ones first, and without those found that say the same as one of them.

    An order with a model of its difference comes before all, since it estimates better than the neurons.
    """
    meanings = [(type(rule), set(rule.fields)) for rule in given]
    others = [rule for rule in found if not _repeats(rule, given, meanings)]
    return sorted(
        [*given, *others], key=lambda rule: not (isinstance(rule, Inequality) and rule.difference)
    )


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


def _is_confirmed(rule: Rule, evidence: Evidence) -> bool:
    many = evidence.many
    if len(many) == len(evidence.limits) or isinstance(rule, Lookup):
        return True
    return rule.is_broken(many).sum() <= _MAX_BROKEN_SHARE * (rule.count_open(many) == 0).sum()
