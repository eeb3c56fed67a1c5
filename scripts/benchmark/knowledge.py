#!/usr/bin/env python3
"""Times whole `fa knowledge search` commands, by keyword, over 100,000 made-up passages.

    scripts/benchmark/knowledge.py target/release/fa

Words follow Zipf's law: `w1` is in nearly every passage, and `w900` in one in a hundred.
"""

import itertools
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FILES, PASSAGES_A_FILE, WORDS_A_PASSAGE = 1000, 100, 100
WORDS = [f"w{rank}" for rank in range(1, 50_001)]
WEIGHTS = list(itertools.accumulate(1 / rank for rank in range(1, len(WORDS) + 1)))


def prose(draw: random.Random, length: int) -> str:
    return " ".join(draw.choices(WORDS, cum_weights=WEIGHTS, k=length))


def write_corpus(folder: Path, draw: random.Random) -> None:
    (folder / ".fast-agent/agent-cards").mkdir(parents=True)
    (folder / ".fast-agent/agent-cards/reader.md").write_text("---\nknowledge: [pages]\n---\nAnswer.\n")
    (folder / "pages").mkdir()
    for number in range(FILES):
        sections = (f"# Section\n\n{prose(draw, WORDS_A_PASSAGE)}\n\n" for _ in range(PASSAGES_A_FILE))
        (folder / f"pages/{number}.md").write_text("".join(sections))


def seconds_for(program: Path, folder: str, *arguments: str) -> float:
    line, started = [str(program), "knowledge", *arguments], time.perf_counter()
    subprocess.run(line, check=True, cwd=folder, env={"HOME": folder}, stdin=subprocess.DEVNULL, capture_output=True)
    return time.perf_counter() - started


def main(program: Path) -> None:
    draw = random.Random(1)
    queries = {
        "Two rare words": "w900 w5000",
        "The three commonest words": "w1 w2 w3",
        "A question of 12 words": "w1 w2 w5 w9 w20 w30 w50 w70 w100 w200 w400 w3000",
        "A paragraph of 60 words": prose(draw, 60),
    }
    with tempfile.TemporaryDirectory(prefix="fa-benchmark-") as folder:
        write_corpus(Path(folder), draw)
        print(f"| Work | Time |\n|---|--:|\n| The first index | {seconds_for(program, folder, 'index'):.1f} s |")
        for title, query in queries.items():
            median = statistics.median(seconds_for(program, folder, "search", query) for _ in range(11))
            print(f"| {title} | {median * 1000:.0f} ms |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())
