"""The `openroad` command for the PyPI wheel, which has the whole engine but no executable."""

import argparse
import code
import contextlib
import os
import runpy
import signal
import sys
import traceback
from pathlib import Path
from typing import Any, NoReturn

from or3d.errors import InputError
from or3d.runtime import engine, tcl

#: Flags that only choose how a window looks, and flags that need one. The wheel has no GUI.
_IGNORED = ("-no_settings", "-minimize")
_WINDOWED = ("-gui", "-web")
_FLAGS = {
    "-help": "show this help and exit",
    "-version": "show the version and exit",
    "-python": "run Python, not Tcl; arguments after the script go to it",
    "-exit": "exit after the script, in place of showing a prompt",
    "-no_init": "do not read ~/.openroad",
    "-no_splash": "do not show the banner",
}
_KEYS = {
    "-threads": ("count|max", "use this many threads"),
    "-log": ("file", "also write the log to a file"),
    "-metrics": ("file", "write metrics to a JSON file"),
    "-db": ("file", "read a database first"),
}


def parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Take OpenROAD's options from anywhere on the line, by their exact names, as a native binary does."""
    options = {name[1:]: None for name in (*_FLAGS, *_KEYS)}
    found: dict[str, Any] = {}
    rest, remaining = [], iter(words)
    for word in remaining:
        if word in _WINDOWED:
            raise InputError(f"{word} needs a native OpenROAD: this one is the PyPI wheel, which has no GUI")
        if word in _KEYS:
            found[word[1:]] = next(remaining, None)
            if not found[word[1:]]:
                raise InputError(f"{word} needs a value: {_KEYS[word][0]}")
        elif word in _FLAGS:
            found[word[1:]] = True
        elif word not in _IGNORED:
            rest.append(word)
    return argparse.Namespace(**options | found), rest


def usage() -> str:
    rows = [*_FLAGS.items(), *((f"{key} {value}", text) for key, (value, text) in _KEYS.items())]
    return "\n".join(["Usage: openroad [options] [script]", *(f"  {name:20}{text}" for name, text in rows)])


def main(words: list[str]) -> int:
    options, rest = parse(words)
    if options.help:
        print(usage())
        return 0
    if not options.python and (len(rest) > 1 or (rest and rest[0].startswith("-"))):
        raise InputError(f"expected one Tcl script, not: {' '.join(rest)}\n{usage()}")
    design = _start(options)
    try:
        version = tcl.run(design, "ord::openroad_version")
        if options.version:
            print(version)
            return 0
        if not options.no_splash:
            banner = f"OpenROAD {version} (PyPI wheel {engine.WHEEL_VERSION}, through or3d's launcher)"
            tcl.run(design, "utl::report", banner)
        if options.db:
            tcl.run(design, "read_db", options.db)
        return _run_python(options, rest) if options.python else _run_tcl(design, options, rest)
    finally:
        tcl.script(design, "::or3d_finish")


def _start(options: argparse.Namespace) -> Any:
    if options.threads and options.threads != "max" and not options.threads.isdecimal():
        raise InputError(f"-threads {options.threads}: give a count, or max")
    for name in filter(None, (options.log, options.metrics)):
        try:
            Path(name).write_bytes(b"")  # OpenROAD aborts on a log that it cannot open
        except OSError as error:
            raise InputError(f"cannot write {name}: {error.strerror}") from None
    design = engine.new_design(options.log)
    finish = ""
    if options.metrics:
        metrics = Path(options.metrics).absolute()
        tcl.run(design, "utl::open_metrics", metrics)
        finish = f"utl::close_metrics {tcl.quote(metrics)}"
    # Tcl's `exit` ends the process from within, so the metrics are written on the way there too.
    tcl.run(design, "proc", "::or3d_finish", "", finish)
    tcl.script(design, "trace add execution ::exit enter {apply {args ::or3d_finish}}")
    if options.threads:
        count = os.cpu_count() if options.threads == "max" else options.threads
        tcl.run(design, "set_thread_count", count)
    return design


def _run_tcl(design: Any, options: argparse.Namespace, scripts: list[str]) -> int:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for the script to end
    init = Path("~/.openroad").expanduser()
    if not options.no_init and init.is_file():
        _evaluate(design, f"sta::include_file {tcl.quote(init)} 1 1")
    succeeded = all(_evaluate(design, f"sta::include_file {tcl.quote(script)} 0 0") for script in scripts)
    if options.exit and scripts:
        return 0 if succeeded else 1
    _tcl_prompt(design)
    return 0 if succeeded else 1


def _evaluate(design: Any, text: str) -> bool:
    try:
        result, succeeded = tcl.script(design, text), True
    except tcl.TclError as error:
        result, succeeded = str(error), False
    tcl.script(design, "catch {flush stdout}")
    if result:
        tcl.run(design, "utl::report", result.replace("{", "{{").replace("}", "}}"))  # it takes a format
    return succeeded


def _tcl_prompt(design: Any) -> None:
    terminal = sys.stdin.isatty()
    if terminal:
        with contextlib.suppress(ImportError):
            import readline  # noqa: F401 (gives input() editing and history)
    command = ""
    while True:
        try:
            command += input(("> " if command else "openroad> ") if terminal else "") + "\n"
        except EOFError:
            return
        if tcl.run(design, "info", "complete", command) == "1":
            _evaluate(design, command)
            command = ""


def _run_python(options: argparse.Namespace, words: list[str]) -> int:
    names: dict[str, Any] = {"__name__": "__main__"}
    status = 0
    try:
        names = _run_python_script(words) if words else names
    except InputError:
        raise
    except Exception:
        traceback.print_exc()
        status = 1
    if not words and not sys.stdin.isatty():
        _run_python_script(["-c", sys.stdin.read()])
    elif not words or (not options.exit and sys.stdin.isatty()):
        code.interact(banner="", local=names, exitmsg="")
    return status


def _run_python_script(words: list[str]) -> dict[str, Any]:
    """What `python` does with these words."""
    first, *rest = words
    if first in ("-c", "-m") and rest:
        sys.path.insert(0, "")
        sys.argv = [first, *rest[1:]]
        if first == "-m":
            return runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
        names = {"__name__": "__main__"}
        exec(compile(rest[0], "<string>", "exec"), names)
        return names
    if first == "-u" and rest:  # output is written line by line anyway
        return _run_python_script(rest)
    if not Path(first).is_file():
        raise InputError(f"cannot open the Python script {first}")
    sys.path.insert(0, str(Path(first).resolve().parent))
    sys.argv = words
    return runpy.run_path(first, run_name="__main__")


def run() -> NoReturn:
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]  # stay in order with OpenROAD's own lines
    try:
        sys.exit(main(sys.argv[1:]))
    except (InputError, tcl.TclError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    run()
