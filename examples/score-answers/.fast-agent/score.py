"""Has a second agent score each answer, and appends the score to scores.jsonl."""

import json
import subprocess
import sys

# With --no-home, the scorer's run has none of this folder's hooks and saves no session.
SCORER = ["fa", "--no-home", "--card", ".fast-agent/scorer.md"]

turn = json.load(sys.stdin)
if turn["error"] is None:
    exchange = {"question": turn["input"], "answer": turn["output"]["text"]}
    verdict = subprocess.run(SCORER, input=json.dumps(exchange), stdout=subprocess.PIPE, text=True, check=True)
    with open("scores.jsonl", "a", encoding="utf-8") as scores:
        scores.write(json.dumps({"agent": turn["agent"], **exchange, **json.loads(verdict.stdout)}) + "\n")
