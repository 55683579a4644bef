"""Drop what is never read, and let values that are never needed together share a variable.

The lowering names a value `name.number`. A name without a dot is the caller's, and stays.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from atm_drivers.sequencer.arithmetic import negation
from atm_drivers.sequencer.form import (
    Assign,
    Branch,
    Choice,
    Expression,
    Operation,
    Statement,
    Variable,
    assignments,
    reads,
)

Clashes = defaultdict[str, set[str]]


def share_variables(
    statements: Sequence[Statement], needed: Sequence[str], *, reuse: bool
) -> list[Statement]:
    """`needed` are read afterwards. The variables that this makes up are `t0`, `t1` and so on."""
    clashes: Clashes = defaultdict(set)
    statements, inputs = _prune(statements, set(needed), clashes)
    groups = _Groups(clashes)
    steps = list(assignments(statements))
    # A copy within one variable costs nothing. Next best is to keep a Python name in one place.
    for step in reversed(steps):
        if isinstance(step.value, Variable):
            groups.merge(step.name, step.value.name)
    names = list(dict.fromkeys(step.name for step in steps if "." in step.name))
    for step in steps:
        for name in sorted(reads(step.value)):
            if _stem(name) == _stem(step.name):
                groups.merge(step.name, name)
    # The caller's variables cost a register in any case, so their idle stretches are used first.
    homes, spare = sorted(inputs | set(needed)), list[str]()
    for name in names:
        if "." in groups.find(name) and not any(groups.merge(home, name) for home in homes):
            spare.append(f"t{len(spare)}")
            groups.merge(spare[-1], name)
            homes.append(spare[-1])
    pieces = {} if reuse else _pieces(statements, groups.find, spare)
    return _renamed(statements, lambda name: pieces.get(name) or groups.find(name))


def _pieces(
    statements: Sequence[Statement], find: Callable[[str], str], spare: list[str]
) -> dict[str, str]:
    """A new name for a `spare` variable after each place in the text where it holds nothing."""
    mentions = list(_mentions(statements))
    last = {name: index for index, names in enumerate(mentions) for name in names}
    pieces: dict[str, str] = {}
    held: dict[str, tuple[str, int]] = {}  # each one's present name, and its last mention so far
    for index, names in enumerate(mentions):
        for name in sorted(name for name in names if find(name) in spare):
            piece, until = held.get(find(name), ("", -1))
            if until < index:
                piece = f"t{len(set(pieces.values()))}"
            pieces[name], held[find(name)] = piece, (piece, max(until, last[name]))
    return pieces


def _mentions(statements: Sequence[Statement]) -> Iterator[set[str]]:
    for statement in statements:
        if isinstance(statement, Assign):
            yield {statement.name, *reads(statement.value)}
        else:
            yield reads(statement.test)
            yield from _mentions([*statement.yes, *statement.no])


def _stem(name: str) -> str:
    return name.partition(".")[0].removeprefix("rule_")


def _prune(
    statements: Sequence[Statement], live: set[str], clashes: Clashes
) -> tuple[list[Statement], set[str]]:
    """The statements that matter to `live`, and what they need. Notes who cannot share."""
    kept: list[Statement] = []
    for statement in reversed(statements):
        if isinstance(statement, Branch):
            yes, for_yes = _prune(statement.yes, live, clashes)
            no, for_no = _prune(statement.no, live, clashes)
            if yes or no:
                kept.append(replace(statement, yes=yes, no=no))
                live = for_yes | for_no | reads(statement.test)
        elif statement.name in live:
            kept.append(statement)
            live = live - {statement.name}
            same = reads(statement.value) if isinstance(statement.value, Variable) else set()
            for other in live - same:
                clashes[statement.name].add(other)
                clashes[other].add(statement.name)
            live |= reads(statement.value)
    return kept[::-1], live


class _Groups:
    """Sets of values that share a variable."""

    def __init__(self, clashes: Clashes) -> None:
        self._clashes = clashes
        self._parent: dict[str, str] = {}

    def find(self, name: str) -> str:
        while name in self._parent:
            name = self._parent[name]
        return name

    def merge(self, first: str, second: str) -> bool:
        """Returns whether they now share."""
        home, guest = sorted(map(self.find, (first, second)), key=lambda name: "." in name)
        if home == guest:
            return True
        if "." not in guest or home in map(self.find, self._clashes[guest]):
            return False
        self._parent[guest] = home
        self._clashes[home] |= self._clashes[guest]
        return True


def _renamed(statements: Sequence[Statement], find: Callable[[str], str]) -> list[Statement]:
    def test(old: Operation) -> Operation:
        return replace(old, left=value(old.left), right=value(old.right))

    def value(old: Expression) -> Expression:
        match old:
            case Variable():
                return replace(old, name=find(old.name))
            case Operation():
                return test(old)
            case Choice():
                return replace(old, test=test(old.test), yes=value(old.yes), no=value(old.no))
        return old

    result: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Assign):
            name, new = find(statement.name), value(statement.value)
            if new != Variable(name):
                result.append(Assign(name, new, statement.place))
            continue
        condition = test(statement.test)
        yes, no = _renamed(statement.yes, find), _renamed(statement.no, find)
        if no and not yes and isinstance(opposite := negation(condition), Operation):
            condition, yes, no = opposite, no, []
        if yes:
            result.append(Branch(condition, yes, no, statement.place))
    return result
