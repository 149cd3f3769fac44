"""python -m lpd.doctor: says what this machine will use, and checks that it works."""

import importlib.metadata
import platform
import sys

from lpd import __version__
from lpd.cli import Parser, plain_errors
from lpd.common.errors import first_line

_PURPOSE = "Says what lpd will use on this machine, and why. Paste it into a bug report."
_LIBRARIES = (
    "torch",
    "triton",
    "numba",
    "numpy",
    "scipy",
    "pytorch-lightning",
    "hydra-core",
    "astra-toolbox",
)
_EXTRAS = {
    "tomosipo": ("tomosipo", "operator=tomosipo"),
    "dask": ("distributed", "--scheduler"),
    "optuna": ("hydra-optuna-sweeper", "optimising sweeps"),
    "slurm": ("hydra-submitit-launcher", "sweeps on SLURM"),
    "tensorboard": ("tensorboard", "logger=tensorboard"),
}


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _say(topic: str, text: str) -> None:
    print(f"{topic:<14}{text}", flush=True)


def _say_what_is_installed() -> None:
    _say("lpd", __version__)
    _say("Python", f"{platform.python_version()} on {platform.platform()}")
    _say("Libraries", ", ".join(f"{name} {_version(name) or 'missing'}" for name in _LIBRARIES))
    for extra, (package, purpose) in _EXTRAS.items():
        advice = f'missing. For {purpose}: pip install ".[{extra}]" in lpd\'s folder'
        _say(extra, _version(package) or advice)


def main() -> None:
    with plain_errors():
        Parser("doctor", _PURPOSE).parse_args()
        _say_what_is_installed()
        try:
            from lpd.ct.inspection import machine
        except Exception as error:  # A broken install raises many kinds.
            sys.exit(f"error: a library cannot be imported ({first_line(error)}). Reinstall it.")
        for topic, text in machine.choices().items():
            _say(topic, text)
        failed = []
        for name, check in machine.CHECKS.items():
            problem = machine.problem_of(check)
            _say("Check", f"{name}: {f'FAILED: {problem}' if problem else 'right'}")
            if problem:
                failed.append(name)
        if failed:
            sys.exit(f"error: results on this machine cannot be trusted: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
