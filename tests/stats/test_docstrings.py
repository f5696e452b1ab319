"""Every public function of stats/ has an example, and the examples run."""

import doctest
import inspect
import pkgutil
from importlib import import_module

import pytest

from peekproof import stats


def is_original(name):
    """`make mutation` adds changed copies of each function to its module."""
    return "__mutmut_" not in name


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(stats.__path__)])
def test_the_examples_run(name):
    module = import_module(f"{stats.__name__}.{name}")
    for title, function in inspect.getmembers(module, inspect.isfunction):
        if function.__module__ == module.__name__ and not title.startswith("_") and is_original(title):
            assert ">>>" in function.__doc__, title
    runner = doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(module):
        if is_original(examples.name):
            assert not runner.run(examples).failed
