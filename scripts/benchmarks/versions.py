"""The two versions that are compared: this checkout, and the release from its history."""

import compileall
import io
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

RELEASE = "1663478"
CHECKOUT = Path(__file__).resolve().parents[2]


class Version(NamedTuple):
    name: str
    source: Path

    @property
    def python(self) -> tuple[str, ...]:
        """An interpreter that imports this version, whatever is installed or in the folder."""
        return ("env", f"PYTHONPATH={self.source}", sys.executable, "-P")

    @property
    def backtester(self) -> tuple[str, ...]:
        return (*self.python, "-m", "backtester")

    def compiled(self) -> "Version":
        """With its bytecode written, as an installed package has it."""
        for package in ("backtester", "migrations"):
            compileall.compile_dir(self.source / package, quiet=1)
        return self


PRESENT = Version("present", CHECKOUT)


def release_in(folder: Path) -> Version:
    source = folder / f"source-{RELEASE}"
    if not source.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
        if archive.returncode:
            sys.exit(f"The release, commit {RELEASE}, needs a clone with its history.")
        partial = source.with_suffix(".part")
        shutil.rmtree(partial, ignore_errors=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
            files.extractall(partial)
        partial.rename(source)
    return Version("release", source)
