"""The official MCP conformance suite, with fa as the client."""

import json
import re
import shlex
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

from support import HERE, PACKAGES, mcp_program

# In these the server misbehaves, and fa must give up.
REFUSALS = {
    "auth/scope-retry-limit",
    "auth/resource-mismatch",
    "auth/iss-supported-missing",
    "auth/iss-wrong-issuer",
    "auth/iss-unexpected",
    "auth/iss-normalized",
    "auth/metadata-issuer-mismatch",
}
# A scenario's clock runs while it waits for its turn.
SUITE_SECONDS = 900


def required_scenarios(revision):
    text = (PACKAGES / f"@modelcontextprotocol/conformance/requirements/{revision}.yaml").read_text()
    section = re.search(r"(?ms)^client:\n(.*?)^\w", text)[1]
    return re.findall(r"(?m)^  - (\S+)", section)


class Conformance(unittest.TestCase):
    def check(self, revision, count):
        scenarios = required_scenarios(revision)
        self.assertEqual(len(scenarios), count)
        results = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="fa-interop-")))
        client = shlex.join([sys.executable, str(HERE / "conformance_client.py")])
        flags = ["--requirements", revision, "--output-dir", results, "--timeout", SUITE_SECONDS * 1000]
        suite = subprocess.run(
            mcp_program("conformance", "client", "--command", client, *flags),
            capture_output=True,
            text=True,
            timeout=SUITE_SECONDS + 60,
            check=False,
        )
        for scenario in scenarios:
            with self.subTest(scenario):
                [folder] = results.glob(f"{scenario}-????-??-??T*")
                self.check_scenario(scenario, folder)
        self.assertEqual(suite.returncode, 0, suite.stdout)

    def check_scenario(self, scenario, folder):
        """Stricter than the suite, which passes some scenarios even if the client crashes or does nothing."""
        shown = (folder / "stdout.txt").read_text() + (folder / "stderr.txt").read_text()
        checks = json.loads((folder / "checks.json").read_text())
        self.assertEqual([check for check in checks if check["status"] in ["FAILURE", "WARNING"]], [], shown)
        self.assertIn("SUCCESS", [check["status"] for check in checks], shown)
        self.assertIn(f"fa exited with {int(scenario in REFUSALS)}\n", shown)
        if scenario not in REFUSALS | {"http-invalid-tool-headers"}:
            self.assertNotIn('"is_error":true', shown)

    def test_2025_11_25(self):
        self.check("2025-11-25", 18)

    def test_2026_07_28(self):
        self.check("2026-07-28", 32)
