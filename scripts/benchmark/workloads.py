"""The work that is measured: each kind is a folder's files, a command line and a model's script."""

import json
import sys
from dataclasses import dataclass, field
from pathlib import Path

from stand_in import Script


@dataclass(frozen=True)
class Workload:
    about: str
    calls: int
    script: Script = field(default_factory=Script)
    cards: dict[str, dict[str, object]] = field(default_factory=dict)
    config: dict[str, object] = field(default_factory=dict)
    rows: int = 0
    # A client that has no agents can do it too.
    is_plain_chat: bool = False

    def write(self, folder: Path, model_url: str) -> None:
        home = folder / ".fast-agent"
        (home / "agent-cards").mkdir(parents=True)
        provider = {"default_model": "generic.stand-in", "generic": {"base_url": model_url, "api_key": "none"}}
        (home / "fast-agent.yaml").write_text(json.dumps(provider | self.config))
        for name, fields in self.cards.items():
            lines = "".join(f"{key}: {json.dumps(value)}\n" for key, value in {"name": name, **fields}.items())
            (home / f"agent-cards/{name}.md").write_text(f"---\n{lines}---\nAnswer briefly.\n")
        (folder / "rows.jsonl").write_text("".join(f'{{"text": "row {row}"}}\n' for row in range(self.rows)))

    def arguments(self) -> list[str]:
        """fa and fast-agent take the same ones."""
        if not self.rows:
            return ["go", "--quiet", "--agent", "main", "--message", "Hello"]
        files = ["--input", "rows.jsonl", "--output", "results.jsonl"]
        return ["batch", "run", *files, "--prompt", "{{text}}", "--model", "generic.stand-in", "--parallel", "50"]


def members(count: int) -> dict[str, dict[str, object]]:
    return {f"member{number}": {} for number in range(count)}


def workloads(scale: int) -> dict[str, Workload]:
    words, idle, links, branches, rounds, rows = (size * scale for size in (20_000, 200, 50, 100, 100, 1000))
    counter = {"command": sys.executable, "args": ["-IS", str(Path(__file__).resolve().with_name("counter.py"))]}
    return {
        "one_shot": Workload("one message", 1, cards={"main": {}}, is_plain_chat=True),
        "stream": Workload(f"an answer in {words:,} pieces", 1, Script(words=words), {"main": {}}, is_plain_chat=True),
        "cards": Workload(f"one message, among {idle:,} cards", 1, cards=members(idle - 1) | {"main": {}}),
        "chain": Workload(
            f"{links:,} agents in turn",
            links,
            cards=members(links) | {"main": {"type": "chain", "sequence": list(members(links))}},
        ),
        "tool_loop": Workload(
            f"{rounds:,} rounds of an MCP call",
            rounds + 1,
            Script(tool_rounds=rounds),
            {"main": {"servers": ["counter"], "request_params": {"max_iterations": rounds + 1}}},
            {"mcp": {"servers": {"counter": counter}}},
        ),
        "fan_out": Workload(
            f"{branches:,} agents at once, 1 s each",
            branches,
            Script(latency=1),
            members(branches) | {"main": {"type": "parallel", "fan_out": list(members(branches))}},
        ),
        "batch": Workload(f"{rows:,} rows, 50 at once, 0.1 s each", rows, Script(latency=0.1), rows=rows),
    }
