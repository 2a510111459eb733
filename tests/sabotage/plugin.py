"""A plugin for pytest that notes, for each test, whether it met the sabotage and how it ended."""

import json
import os
import tempfile
from pathlib import Path

import pytest

FOLDER = Path(os.environ["SABOTAGE_FOLDER"])
handle, USES = tempfile.mkstemp(dir=FOLDER)  # one for each of xdist's workers
os.close(handle)
os.environ["SABOTAGE_USES"] = USES
# The modules and fixtures that met it. They are made once, and serve many tests.
spoilt = set()
outcomes = {}


def uses():
    return Path(USES).stat().st_size


def noting_uses_by(culprit):
    before = uses()
    try:
        return (yield)
    finally:
        if uses() > before:
            spoilt.add(culprit)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return (yield from noting_uses_by(collector))


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef):
    return (yield from noting_uses_by(fixturedef if fixturedef.scope != "function" else None))


def pytest_collection_modifyitems(items):
    if (chosen := FOLDER / "chosen.json").exists():
        names = set(json.loads(chosen.read_text()))
        items[:] = [item for item in items if item.nodeid in names]


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        outcomes[report.nodeid] = report.outcome


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    result = yield from noting_uses_by(item)
    fixtures = (found[-1] for found in item._fixtureinfo.name2fixturedefs.values())
    has_met_it = not spoilt.isdisjoint([*item.listchain(), *fixtures])
    with (FOLDER / f"{os.getpid()}.jsonl").open("a") as file:
        print(json.dumps([item.nodeid, has_met_it, outcomes.get(item.nodeid)]), file=file)
    if item in spoilt:  # or the next test would get a spoilt result without meeting the sabotage
        for member in vars(item.module).values():
            getattr(member, "cache_clear", lambda: None)()
    return result
