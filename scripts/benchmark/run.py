#!/usr/bin/env python3
"""Measures fa's own overhead, and that of any peers given, against a stand-in model on loopback.

Prints a Markdown table of medians. Needs Python 3.11 and GNU time.
"""

import argparse
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from stand_in import ANSWER, StandIn
from workloads import Workload, workloads


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def command_line(name: str, program: str, workload: Workload, folder: Path, model_url: str) -> list[str]:
    if name != "aichat":
        return [program, "--no-update-check", *workload.arguments()]
    client = {"type": "openai-compatible", "name": "local", "api_base": model_url, "models": [{"name": "stand-in"}]}
    (folder / "config.yaml").write_text(json.dumps({"model": "local:stand-in", "clients": [client]}))
    return [program, "Hello"]


def measure(name: str, program: str, workload: Workload, model: StandIn, gnu_time: str) -> Cost:
    with tempfile.TemporaryDirectory(prefix="fa-benchmark-") as root:
        folder = Path(root)
        workload.write(folder, model.url)
        model.begin(workload.script)
        # Nothing is inherited, so no program finds a real key or the user's own settings.
        variables = {"PATH": os.environ["PATH"], "HOME": root, "AICHAT_CONFIG_DIR": root, "LANG": "C.UTF-8"}
        # A child of this process would start its peak memory from Python's, so GNU time stands between.
        line = [gnu_time, "-f", "%M", "-o", "peak", *command_line(name, program, workload, folder, model.url)]
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        done = subprocess.run(
            line, check=False, cwd=root, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        seconds, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
        output = (folder / "results.jsonl").read_text() if workload.rows and not done.returncode else done.stdout
        if done.returncode or ANSWER not in output or model.calls != workload.calls:
            sys.exit(f"{name} made {model.calls} of {workload.calls} calls, and said:\n{done.stderr[-2000:]}")
        cpu_seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        return Cost(seconds, cpu_seconds, int((folder / "peak").read_text()) / 1024)


def existing(program: str) -> str:
    found = shutil.which(program)
    if not found:
        raise argparse.ArgumentTypeError(f"{program} is not a program")
    return os.path.abspath(found)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.2f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fa", type=existing, default="target/release/fa", help="default: %(default)s")
    parser.add_argument("--fast-agent", type=existing, help="its program, to compare with")
    parser.add_argument("--aichat", type=existing, help="its program, to compare with where it can do the work")
    parser.add_argument("--only", action="append", choices=workloads(1), help="measure just this workload")
    parser.add_argument("--runs", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--scale", type=int, default=1, help="multiply the work by this")
    parser.add_argument("--time", type=existing, default="time", help="GNU time, which is gtime on macOS")
    options = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 10_240), most_files))

    model = StandIn()
    print("| Workload | Program | Time | CPU | Memory |\n|---|---|--:|--:|--:|")
    for title, workload in workloads(options.scale).items():
        if options.only and title not in options.only:
            continue
        given = {
            "fa": options.fa,
            "aichat": workload.is_plain_chat and options.aichat,
            "fast-agent": options.fast_agent,
        }
        costs: dict[str, list[Cost]] = {name: [] for name, program in given.items() if program}
        # The programs take turns, so that a slow spell of the machine falls on all of them.
        for name in list(costs) * max(options.runs, 1):
            costs[name].append(measure(name, given[name], workload, model, options.time))
        for name, runs in costs.items():
            seconds, cpu_seconds, megabytes = map(statistics.median, zip(*runs, strict=True))
            label = f"`{title}`: {workload.about}" if name == "fa" else ""
            print(
                f"| {label} | {name} | {duration(seconds)} | {duration(cpu_seconds)} | {megabytes:.1f} MB |", flush=True
            )


if __name__ == "__main__":
    main()
