"""Finds the packages. setup.cfg holds all else, but cannot add folders outside the tree to a search."""

from setuptools import find_packages, setup

setup(packages=[*find_packages(include=["pyomo_ensemble*"]), "pyomo_ensemble.data", "pyomo_ensemble.models"])
