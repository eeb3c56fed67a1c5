"""Appends a line to audit.jsonl for each model call and tool call, without the messages' text."""

import json
import sys
import time

call = json.load(sys.stdin)
entry = {
    "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
    **{name: call.get(name) for name in ("event", "agent", "step", "model", "tool", "elapsed_ms", "error")},
    "usage": (call["output"] or {}).get("usage"),
}
with open("audit.jsonl", "a", encoding="utf-8") as log:
    log.write(json.dumps(entry) + "\n")
