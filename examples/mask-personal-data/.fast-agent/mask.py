"""Replaces email addresses and long numbers in what the model is about to be sent."""

import json
import re
import sys

PATTERNS = {
    "[email]": r"[\w.+-]+@[\w-]+(?:\.[\w-]+)+",
    "[number]": r"\+?\d(?:[ -]?\d){8,}",
}

text = json.load(sys.stdin)["input"]
for label, pattern in PATTERNS.items():
    text = re.sub(pattern, label, text)
json.dump({"input": text}, sys.stdout)
