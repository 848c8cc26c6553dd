"""Runs the installed `starfed` command once for each line of JSON arguments, and prints how each run ended."""

import contextlib
import io
import json
import sys
from functools import cache
from importlib.metadata import entry_points

import typer.main

if __name__ == "__main__":
    main = entry_points(group="console_scripts")["starfed"].load()
    typer.main.get_command = cache(typer.main.get_command)
    for line in sys.stdin:
        out, err, code, sys.argv = io.StringIO(), io.StringIO(), 0, ["starfed", *json.loads(line)]
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                main()
            except SystemExit as exit:
                code = exit.code
        print(json.dumps([code, out.getvalue(), err.getvalue()]), flush=True)
