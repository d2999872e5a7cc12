"""Plugins are code, so one runs only if the user has named it or has trusted it.

Consent is to one text at one path. It is kept in the user's own folder, since a database may
come from anyone.
"""

import os
import shlex
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from hashlib import sha256
from pathlib import Path
from types import ModuleType

from backtester.errors import ProgrammeError
from backtester.register import Plugin

_LOADING = threading.RLock()
_WITHHELD: ContextVar[str | None] = ContextVar("withheld", default=None)


class PluginError(ProgrammeError):
    """A plugin that cannot be run, or may not be."""


def read_plugin(path: Path, origin: str) -> Plugin:
    """This runs nothing."""
    try:
        path = path.resolve()
        if path.suffix == ".py" and path.is_file():
            source = path.read_bytes()
            return Plugin(path, sha256(source).hexdigest(), source)
        fault = "is not a Python file that exists"
    except (OSError, ValueError, RuntimeError) as error:
        fault = f"cannot be read: {getattr(error, 'strerror', error)}"
    raise PluginError(f"{origin}: the plugin {path} {fault}.")


def run_plugin(plugin: Plugin, origin: str) -> None:
    """Once in a process, and from the very bytes that were digested."""
    name = _module_name(plugin)
    with _LOADING:
        if name in sys.modules:
            return
        sys.modules[name] = module = ModuleType(name)
        vars(module).update(__file__=str(plugin.path), __plugin__=plugin)
        try:
            exec(compile(plugin.source, plugin.path, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise PluginError(
                f"{origin}: the plugin {plugin.path} failed to load: "
                f"{type(error).__name__}: {error}"
            ) from error


def run_named(path: Path, origin: str) -> Plugin:
    """Naming a programme is consent. If that cannot be noted, it lasts for this process."""
    plugin = read_plugin(path, origin)
    run_plugin(plugin, origin)
    with suppress(OSError, RuntimeError):
        trust(plugin)
    return plugin


def trust(plugin: Plugin) -> None:
    note = consent_note(plugin)
    if not note.exists():
        note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        note.write_bytes(bytes(plugin.path) + b"\n")


@contextmanager
def consent_withheld(mend: str | None) -> Iterator[None]:
    """Within it no stored run's plugin runs, trusted or not. With no `mend`, it does nothing."""
    token = _WITHHELD.set(mend)
    try:
        yield
    finally:
        _WITHHELD.reset(token)


def require_consent(plugin: Plugin, origin: str) -> None:
    if mend := _WITHHELD.get():
        raise PluginError(f"{origin} needs the plugin {plugin.path}, which was not run. {mend}")
    with suppress(OSError, RuntimeError):  # no home folder, or one that cannot be read
        if _module_name(plugin) in sys.modules or consent_note(plugin).exists():
            return
    raise PluginError(
        f"{origin} needs the plugin {plugin.path}, which was not run, because you have not "
        "trusted it as it now reads. It is code, and would run with your rights. Read it, and "
        f"then give your consent with `backtester trust {shlex.quote(str(plugin.path))}`."
    )


def consent_note(plugin: Plugin) -> Path:
    settings = Path(os.environ.get("XDG_CONFIG_HOME", ""))
    if not settings.is_absolute():
        settings = Path.home() / ".config"
    return settings / "backtester" / "trusted" / _module_name(plugin)


def _module_name(plugin: Plugin) -> str:
    return f"plugin_{sha256(plugin.digest.encode() + bytes(plugin.path)).hexdigest()}"
