"""The shim that Beam's --setup_file needs; pyproject.toml holds the settings."""

from setuptools import setup

setup()
