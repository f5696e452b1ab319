"""A pytest plugin that keeps the trial of one mutant short."""

import os
import resource
import signal
from pathlib import Path

import pytest
from hypothesis import Phase, settings

_KILLERS = Path("killers.txt")
_CPU_SECONDS = 10  # for one test; beyond that, the mutant is taken to loop for ever
_MEMORY = 8 << 30


def _on_trial() -> bool:
    return "__mutmut_" in os.environ.get("MUTANT_UNDER_TEST", "")


def pytest_sessionstart():
    settings.register_profile("mutation", settings.default, phases=[Phase.explicit, Phase.generate])
    settings.load_profile("mutation")
    if _on_trial():
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))


def pytest_collection_modifyitems(items):
    """Puts first the tests that caught the last few mutants, which lay close to this one."""
    if _on_trial() and _KILLERS.exists():
        recency = {name: at for at, name in enumerate(_KILLERS.read_text().splitlines()[-8:])}
        items.sort(key=lambda item: -recency.get(item.nodeid, -1))


def pytest_runtest_setup():
    if _on_trial():
        signal.signal(signal.SIGPROF, lambda *_: os._exit(pytest.ExitCode.TESTS_FAILED))
        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_makereport(item, call):
    """Ends the process at the first failure, since nobody reads its report."""
    if _on_trial() and call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception):
        with _KILLERS.open("a") as file:
            print(item.nodeid, file=file)
        os._exit(pytest.ExitCode.TESTS_FAILED)
