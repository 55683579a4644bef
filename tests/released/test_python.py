"""No public name, member or parameter of a release disappears.

griffe reads the source. It cannot see what a lazy `__getattr__` gives, so each name is imported for
real, and compared where it turns out to be defined. The classes that it returns or holds count too.
"""

import pkgutil
from importlib import import_module

import griffe
import pytest

import atm_tracker
from atm_tracker import Client

pytestmark = pytest.mark.slow

PACKAGES = ("atm_tracker", "atm_sim", "atm_drivers")
Kind = griffe.BreakageKind
# `State` is in no `__all__`, and no page named this field. A back end only copies and returns it.
NEVER_PROMISED = {"State: words: Public object was removed: words"}


def read(folders=None):
    loader = griffe.GriffeLoader(search_paths=folders, allow_inspection=False)
    for package in PACKAGES:
        loader.load(package, try_relative_path=False)
    return loader.modules_collection


@pytest.fixture(scope="module")
def released(tree):
    return read(tree.sources)


@pytest.fixture(scope="module")
def today():
    return read()


def breaks(names, released, today):
    found, pairs, seen = [], [], set()
    for name in names:
        module, _, last = name.rpartition(".")
        if not offers(module, last):
            found.append(f"{name} is gone")
            continue
        live = pkgutil.resolve_name(name)
        pairs.append((defined(released[name]), today[f"{live.__module__}.{live.__qualname__}"]))
    exported = {old.path for old, _ in pairs}
    while pairs:
        old, new = pairs.pop()
        if old.path not in seen:
            seen.add(old.path)
            found += differences(old, new, users_make_it=old.path in exported)
            pairs += results(old, new)
    return sorted(set(found) - NEVER_PROMISED)


def offers(module, name):
    """A module with no `__all__` is public as far as a page imported from it."""
    try:
        found = import_module(module)
    except ModuleNotFoundError:
        return False
    return name in getattr(found, "__all__", [name]) and hasattr(found, name)


def defined(item):
    return item.final_target if item.is_alias else item


def differences(old, new, users_make_it):
    holders = griffe.Module("old"), griffe.Module("new")
    for holder, item in zip(holders, (old, new), strict=True):
        holder.members["item"] = item
    for change in griffe.find_breaking_changes(*holders):
        if change.kind is Kind.PARAMETER_CHANGED_DEFAULT and not all(
            isinstance(value.default, str) for value in (change.old_value, change.new_value)
        ):
            continue  # A default that is no literal may only have been renamed.
        if users_make_it or change.obj.name != "__init__":
            what = getattr(change.old_value or change.new_value, "name", "")
            yield f"{old.name}: {change.obj.name}: {change.kind.value}: {what}"
    if old.is_class and new.is_class:
        yield from (f"{old.name}: {name} is now abstract" for name in abstract(new) - abstract(old))


def abstract(item):
    members = item.all_members.items()
    return {name for name, member in members if "abstractmethod" in defined(member).labels}


def results(old, new):
    """Our classes that a function returns, or that a class's members give, then and now."""
    if old.is_class:
        shared = [name for name in old.all_members if name in new.all_members and name[0] != "_"]
        members = [(old.all_members[name], new.all_members[name]) for name in shared]
        return [pair for both in members for pair in results(*map(defined, both))]
    before, now = classes_in(old), classes_in(new)
    if len(before) == len(now) == 1:  # It may have been renamed.
        return [(*before.values(), *now.values())]
    return [(before[name], now[name]) for name in before.keys() & now.keys()]


def classes_in(item):
    hint = item.returns if item.is_function else getattr(item, "annotation", None)
    parts = hint.iterate(flat=True) if isinstance(hint, griffe.Expr) else ()
    paths = {part.canonical_path for part in parts if isinstance(part, griffe.ExprName)}
    ours = [defined(item.modules_collection[path]) for path in paths if path.startswith(PACKAGES)]
    return {found.name: found for found in ours if found.is_class}


def test_the_python_api_is_kept(release, released, today):
    assert breaks(release.names, released, today) == []


def test_a_lazy_name_that_no_longer_loads_is_caught(released, today, monkeypatch):
    monkeypatch.delitem(atm_tracker._HOMES, "track")
    assert breaks(["atm_tracker.track"], released, today) == ["atm_tracker.track is gone"]


def test_a_lost_method_parameter_or_field_of_a_result_is_caught(released, today, monkeypatch):
    client = today[f"{Client.__module__}.Client"]
    monkeypatch.delitem(client.members, "relock")
    monkeypatch.setattr(client["retrack"].parameters["timeout_s"], "name", "patience_s")
    monkeypatch.delitem(classes_in(client["status"])["ServiceStatus"].members, "holders")
    monkeypatch.setattr(client["stop"], "labels", {"abstractmethod"})
    assert breaks(["atm_tracker.Client"], released, today) == [
        "Client: relock: Public object was removed: relock",
        "Client: retrack: Parameter was removed: timeout_s",
        "Client: stop is now abstract",
        "ServiceStatus: holders: Public object was removed: holders",
    ]
