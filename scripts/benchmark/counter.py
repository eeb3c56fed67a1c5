"""An MCP server on stdio whose one tool does next to nothing."""

import json
import sys

TOOL = {
    "name": "next",
    "description": "Gives the next number.",
    "inputSchema": {"type": "object", "properties": {"after": {"type": "integer"}}},
}

for line in sys.stdin:
    request = json.loads(line)
    reply: dict[str, object]
    match request:
        case {"method": "initialize", "params": {"protocolVersion": version}}:
            about = {"name": "counter", "version": "1"}
            reply = {"result": {"protocolVersion": version, "capabilities": {"tools": {}}, "serverInfo": about}}
        case {"method": "tools/list"}:
            reply = {"result": {"tools": [TOOL]}}
        case {"method": "tools/call", "params": {"arguments": {"after": number}}}:
            reply = {"result": {"content": [{"type": "text", "text": str(number + 1)}]}}
        case {"method": _, "id": _}:
            reply = {"error": {"code": -32601, "message": "no such method"}}
        case _:
            continue
    print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **reply}), flush=True)
