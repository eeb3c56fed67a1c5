#!/usr/bin/env python3
"""Rewrites build/hot.ld, the list of the functions that a short run executes.

It needs valgrind, and a release build with its symbols and LLD's map:

    cargo rustc --release --bin fa -- -C strip=none -C link-arg=-Wl,-Map,target/fa.map
    scripts/benchmark/hot_functions.py target/release/fa target/fa.map
"""

import re
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from itertools import compress
from pathlib import Path

from stand_in import StandIn
from workloads import workloads

SCRIPT = Path(__file__).resolve().parents[2] / "build/hot.ld"
# A module is listed whole when that takes in at most this many more bytes. It keeps the list short.
SLACK = 3000
# A line of the map: a function's size, the crate whose object file holds it, and its name.
PLACED = re.compile(r"^ *\w+ +\w+ +(\w+) +\d+ +\S*/fa-\w+\.(\w+)-\S+:\(\.text\.(\S+)\)$", re.MULTILINE)


def executed(program: str) -> set[str]:
    model, workload = StandIn(), workloads(1)["one_shot"]
    with tempfile.TemporaryDirectory() as root:
        workload.write(Path(root), model.url)
        tracer = ["valgrind", "--quiet", "--tool=callgrind", "--demangle=no", "--callgrind-out-file=calls"]
        line = ["env", "-i", f"HOME={root}", *tracer, program, *workload.arguments()]
        subprocess.run(line, check=True, cwd=root, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        return set(re.findall(r"^c?fn=\(\d+\) ([^'\n]+)", (Path(root) / "calls").read_text(), re.MULTILINE))


def prefixes(name: str) -> list[str]:
    """A mangled name up to each of its parts, without the hash that ends it."""
    found, (before, mark, _) = [], name.partition("_ZN")
    end = len(before + mark)
    while length := re.match(r"(?!17h[0-9a-f]{16}E)\d+", name[end:]):
        end += length.end() + int(length.group())
        found.append(name[:end])
    # The standard library is mangled another way, with hashes throughout, so it is taken whole.
    return found or [name.partition("_R")[0] + "_R" if "_R" in name else name]


def main(program: str, link_map: str) -> None:
    ran = {name.partition(".llvm.")[0] for name in executed(str(Path(program).resolve()))}
    functions = PLACED.findall(Path(link_map).read_text())
    is_hot = [name.removeprefix("unlikely.").partition(".llvm.")[0] in ran for _, _, name in functions]
    hot = {(crate, *prefixes(name)) for _, crate, name in compress(functions, is_hot)}
    unwanted: Counter[tuple[str, str]] = Counter()
    for size, crate, name in functions:
        if (crate, *(paths := prefixes(name))) not in hot:
            unwanted.update({(crate, path): int(size, 16) for path in paths})
    # The run that was traced used only one of the wire adapters.
    chosen = defaultdict(set, {"fa": {"_ZN2fa5model4wire"}})
    for crate, *paths in hot:
        chosen[crate].add(next((path for path in paths if unwanted[crate, path] <= SLACK), paths[-1]))
    rules = "".join(
        f"*.{crate}-*(\n" + "".join(f"  .text.{path}*\n" for path in sorted(chosen[crate])) + ")\n"
        for crate in sorted(chosen)
    )
    SCRIPT.write_text(
        "/* Written by scripts/benchmark/hot_functions.py; build/main.rs says why. */\n"
        f"SECTIONS {{ .text.hot : {{\n{rules}}} }} INSERT BEFORE .text;\n"
    )


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
