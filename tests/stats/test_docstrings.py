"""Every public function of stats/ has an example, and the examples run."""

import doctest
import inspect
import pkgutil
from importlib import import_module

import pytest

from peekproof import stats

MODULES = [f"{stats.__name__}.{module.name}" for module in pkgutil.iter_modules(stats.__path__)]


@pytest.mark.parametrize("name", MODULES)
def test_each_public_function_has_an_example(name):
    for title, function in inspect.getmembers(import_module(name), inspect.isfunction):
        if function.__module__ == name and not title.startswith("_"):
            assert ">>>" in function.__doc__, title


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name):
    runner = doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(import_module(name)):
        if "__mutmut_" not in examples.name:  # `make mutation` adds changed copies of each function
            assert not runner.run(examples).failed
