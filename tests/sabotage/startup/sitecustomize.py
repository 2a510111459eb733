"""Spoils a part of dmrinoise as it is imported. Python runs this file when it is on PYTHONPATH.

SABOTAGE names the part. Each use of it adds a byte to the file that SABOTAGE_USES names.
"""

import os
import subprocess
import sys
from dataclasses import replace
from functools import wraps
from importlib.machinery import PathFinder
from pathlib import Path


def note_use():
    with Path(os.environ["SABOTAGE_USES"]).open("ab") as uses:
        uses.write(b".")


def without_effect(apply):
    """The method still runs, so that no test fails merely for want of its records."""

    def spoilt(self, scan, *rest, **keywords):
        note_use()
        before = scan.data.copy()
        result = apply(self, scan, *rest, **keywords)
        scan.data[...] = before
        return result

    return spoilt


def with_the_same_tensors(apply):
    def spoilt(self, field, *rest, **keywords):
        note_use()
        apply(self, field, *rest, **keywords)
        return field.tensors.copy()

    return spoilt


def with_sigma_doubled(describe_noise):
    def spoilt(*arguments, **keywords):
        noise = describe_noise(*arguments, **keywords)
        note_use()
        return replace(noise, sigma=2 * noise.sigma, median_sigma=2 * noise.median_sigma)

    return spoilt


def told_of_no_floor(function):
    def without_floor(argument):
        if type(argument).__name__ != "Noise" or not argument.coils:
            return argument
        note_use()
        return replace(argument, coils=0.0)

    def spoilt(*arguments, **keywords):
        keywords = {name: without_floor(value) for name, value in keywords.items()}
        return function(*map(without_floor, arguments), **keywords)

    return spoilt


# For each sabotage, by module: the function to spoil, and how. A class includes its subclasses.
SABOTAGES = {
    "identity": {
        "dmrinoise.methods.base": ("Method.apply", without_effect),
        "dmrinoise.methods.tensor_nlm": ("TensorNlm.apply", with_the_same_tensors),
    },
    "sigma": {"dmrinoise.noise.estimate": ("describe_noise", with_sigma_doubled)},
    "floor": {
        "dmrinoise.methods.base": ("Method.apply", told_of_no_floor),
        "dmrinoise.methods.tensor_nlm": ("TensorNlm.fit_field", told_of_no_floor),
    },
}


def spoil(module, dotted_name, how):
    class_name, _, name = dotted_name.rpartition(".")

    def spoil_in(owner):
        if function := vars(owner).get(name):
            setattr(owner, name, wraps(function)(how(function)))

    owner = getattr(module, class_name) if class_name else module
    getattr(owner, name)  # if it has been renamed, fail
    spoil_in(owner)
    if class_name:
        owner.__init_subclass__ = classmethod(spoil_in)


class Saboteur:
    """Finds modules as usual, and spoils one before any other can take a name from it."""

    def __init__(self, plan):
        self.plan = plan

    def find_spec(self, name, path, target=None):
        if name not in self.plan or not (spec := PathFinder.find_spec(name, path)):
            return None
        execute = spec.loader.exec_module

        def execute_and_spoil(module):
            execute(module)
            spoil(module, *self.plan[name])

        spec.loader.exec_module = execute_and_spoil
        return spec


def passing_it_on(start):
    """Some tests give their subprocesses an environment of their own."""

    @wraps(start)
    def start_sabotaged(self, *arguments, env=None, **keywords):
        given = dict(os.environ if env is None else env)
        folders = [str(Path(__file__).parent), *filter(None, [given.get("PYTHONPATH")])]
        given |= {name: os.environ[name] for name in os.environ if name.startswith("SABOTAGE")}
        start(self, *arguments, env=given | {"PYTHONPATH": os.pathsep.join(folders)}, **keywords)

    return start_sabotaged


if chosen := os.environ.get("SABOTAGE"):
    sys.meta_path.insert(0, Saboteur(SABOTAGES[chosen]))
    subprocess.Popen.__init__ = passing_it_on(subprocess.Popen.__init__)
