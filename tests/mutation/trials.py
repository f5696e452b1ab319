"""A pytest plugin that tries each mutant in a fork of one session, so that tests are collected only once."""

import gc
import json
import os
import resource
import signal
import time
from collections import defaultdict
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol
from hypothesis import Phase, settings
from mutmut.mutation.data import SourceFileMutationData
from mutmut.mutation.trampoline import set_mutant_under_test
from mutmut.state import state

_KILLED, _SURVIVED = 1, 0  # exit codes, as mutmut records them
_MEMORY = 8 << 30
_WALL_SECONDS = 900  # a trial that hangs for so long does not count as a kill


class Trials:
    """Runs the tests on the true code, and then on each mutant of `records` that has no result yet."""

    def __init__(self, records: list[SourceFileMutationData]) -> None:
        self._records = records
        for record in records:
            record.meta_path = record.meta_path.resolve()  # the tests run in another folder
        self._reaching: dict[str, list[pytest.Item]] = defaultdict(list)  # by function
        self._seconds: dict[str, float] = {}  # of CPU, by test
        self._on_trial = False
        self._killer = Path("killer.txt").resolve()  # the test that caught the last mutant
        self._saved = Path("promise.json").resolve()
        # How much each test has caught of late. A test that is new since the last run is tried early.
        self._promise: dict[str, float] = json.loads(self._saved.read_text()) if self._saved.exists() else {}

    def pytest_collection_finish(self):
        state()._stats.clear()

    def pytest_sessionstart(self):
        settings.register_profile("mutation", settings.default, phases=[Phase.explicit, Phase.generate])
        settings.load_profile("mutation")

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        self._survey(session.items)
        if session.testsfailed:
            return True
        gc.freeze()
        if self._try("", session.items) != _SURVIVED:
            pytest.exit(f"The true code fails in a fork: {self._killer.read_text()}")
        new = {item.nodeid for item in session.items} - set(self._promise) if self._promise else set()
        for record in self._records:
            untried = [name for name, code in record.exit_code_by_key.items() if code is None]
            print(f"{record.path}: trying {len(untried)} mutants", flush=True)
            for name in untried:
                record.exit_code_by_key[name] = self._try_likeliest_first(name, new)
                if record.exit_code_by_key[name] != _KILLED:
                    record.save()
            record.save()
            self._saved.write_text(json.dumps(dict.fromkeys(self._seconds, 0) | self._promise))
        return True

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        """Ends a trial at its first failure, since nobody reads the report."""
        if self._on_trial and call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception):
            self._kill(item)

    def _survey(self, items: list[pytest.Item]) -> None:
        """Finds out how long each test takes, and which functions it reaches."""
        set_mutant_under_test("stats")
        for item in items:
            start = time.process_time()
            runtestprotocol(item)
            self._seconds[item.nodeid] = time.process_time() - start
            for function in state()._stats:
                self._reaching[function].append(item)
            state()._stats.clear()
        set_mutant_under_test("")

    def _try_likeliest_first(self, mutant: str, new: set[str]) -> int:
        def kills_per_second(item: pytest.Item) -> float:
            promise = 0.02 + self._promise.get(item.nodeid, 0) + (item.nodeid in new)
            return promise / (0.01 + self._seconds[item.nodeid])

        items = self._reaching[mutant.partition("__mutmut_")[0]]
        code = self._try(mutant, sorted(items, key=kills_per_second, reverse=True))
        if code == _KILLED:
            self._promise = {test: 0.9 * promise for test, promise in self._promise.items()}
            killer = self._killer.read_text()
            self._promise[killer] = self._promise.get(killer, 0) + 1
        return code

    def _try(self, mutant: str, items: list[pytest.Item]) -> int:
        if child := os.fork():
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        code = pytest.ExitCode.INTERRUPTED
        try:
            self._on_trial = True
            set_mutant_under_test(mutant)
            resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
            signal.alarm(_WALL_SECONDS)
            for item in items:
                # Beyond this much CPU time, the mutant is taken to loop for ever.
                signal.signal(signal.SIGPROF, lambda *_, item=item: self._kill(item))
                signal.setitimer(signal.ITIMER_PROF, 3 + 5 * self._seconds[item.nodeid])
                runtestprotocol(item, log=False)
            code = _SURVIVED
        finally:
            os._exit(code)

    def _kill(self, item: pytest.Item) -> None:
        self._killer.write_text(item.nodeid)
        os._exit(_KILLED)
