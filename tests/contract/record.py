"""Add to released.json what it lacks: `python -m tests.contract.record`. Nothing in it is ever replaced."""

import contextlib
import json
import re
import tempfile
from pathlib import Path

from tests.contract import cases
from tests.contract.inputs import write_inputs

RELEASED = Path(__file__).with_name("released.json")

# Times, wording and versions are no part of the promise, so only their kinds are.
_KIND_ONLY = {
    "seconds",
    "warnings",
    "started",
    "record",
    "versions",
    "written_by",
    "inputs",
    "passes",
    "notes",
}


def plain(value, key=None):
    """As JSON, and free of the folder in which it ran."""
    if key in _KIND_ONLY:
        return f"any {type(value).__name__}"
    if isinstance(value, dict):
        return {name: plain(item, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if value == value else "NaN"
    return value.replace(str(Path.cwd()), ".") if isinstance(value, str) else value


def flags_of(command):
    return sorted(set(re.findall(r"(?<=[\[ ])--?[a-z][a-z-]*", cases.snnpl(f"{command} --help")[1])))


def main():
    released = json.loads(RELEASED.read_text()) if RELEASED.exists() else {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs(Path(folder))
        cases.prepare()
        for command in sorted({line.split()[0] for line in (cases.COMMANDS | cases.CHOOSING).values()}):
            known = released.get(f"flags of {command}", [])
            released[f"flags of {command}"] = sorted({*known, *flags_of(command)})
        released |= {name: plain(case()) for name, case in cases.CASES.items() if name not in released}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in released.items()]
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
