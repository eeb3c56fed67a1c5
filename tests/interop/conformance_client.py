"""The client that the conformance suite starts: it turns a scenario into a config and a card, and runs fa."""

import fcntl
import json
import os
import sys
import tempfile

from support import BROWSER, Workspace
from terminal import converse

# The tools that a scenario wants called, where its context does not name them.
CALLS = {
    "tools_call": [("add_numbers", {"a": 2, "b": 3})],
    "elicitation-sep1034-client-defaults": [("test_client_elicitation_defaults", {})],
    "sse-retry": [("test_reconnection", {})],
    "sep-2322-client-request-state": [
        (f"test_mrtr_{name}", {}) for name in ["echo_state", "unrelated", "no_state", "no_result_type"]
    ],
    "http-standard-headers": [("test_headers", {}), ("my-hyphenated-tool", {})],
    # The suite only sees that fa dropped a malformed tool if the model tries to call it.
    "http-invalid-tool-headers": [
        ("valid_tool", {"region": "north"}),
        ("invalid_empty_header", {"value": "x"}),
        ("invalid_object_header", {"data": {}}),
        ("invalid_array_header", {"items": []}),
        ("invalid_null_header", {"nil": None}),
        ("invalid_number_header", {"score": 1.5}),
        ("invalid_duplicate_same_case", {"field1": "x", "field2": "y"}),
        ("invalid_duplicate_diff_case", {"field1": "x", "field2": "y"}),
        *[
            (f"invalid_{flaw}", {"value": "x"})
            for flaw in ["space_in_name", "colon_in_name", "non_ascii_name", "control_char_name"]
        ],
    ],
}


def calls_for(scenario, context):
    if scenario.startswith("auth/"):
        return [("test-tool", {})]
    return [(call["name"], call["arguments"]) for call in context.get("toolCalls", [])] or CALLS.get(scenario, [])


def server_for(scenario, context, url):
    auth = {key: context[key] for key in ["client_id", "client_secret"] if key in context}
    if scenario == "auth/basic-cimd":
        auth["client_metadata_url"] = "https://conformance-test.local/client-metadata.json"
    return {"url": url, "auth": auth, "roots": [{"uri": "file:///srv/project"}]}


def main(url):
    scenario = os.environ["MCP_CONFORMANCE_SCENARIO"]
    context = json.loads(os.environ.get("MCP_CONFORMANCE_CONTEXT", "{}"))
    with open(__file__) as turn, tempfile.TemporaryDirectory(prefix="fa-conformance-") as root:
        # The suite starts every client at once. Starved of time, its servers drop connections that are in use.
        fcntl.flock(turn, fcntl.LOCK_EX)
        workspace = Workspace(root)
        workspace.environment["BROWSER"] = BROWSER
        workspace.configure(server_for(scenario, context, url))
        calls = [(f"peer__{tool}", arguments) for tool, arguments in calls_for(scenario, context)]
        if scenario == "http-standard-headers":
            calls.append(("get_resource", {"uri": "file:///path/to/file%20name.txt"}))
        flags = workspace.script(calls, harness_tools=True)
        if scenario.startswith("elicitation"):
            code, shown = converse(workspace, flags, [("Decline", "\r")])
        else:
            done = workspace.run(*flags, "--output-format", "jsonl")
            code, shown = done.returncode, done.stdout + done.stderr
    print(shown, f"fa exited with {code}", sep="\n")
    return code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
