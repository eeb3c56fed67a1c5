"""A small MCP server with sessions and its own OAuth authority, for what no installed server can be made to do."""

import base64
import hashlib
import json
import secrets
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit


class MockServer(ThreadingHTTPServer):
    def __init__(self, needs_login):
        super().__init__(("127.0.0.1", 0), Handler)
        self.origin = f"http://127.0.0.1:{self.server_port}"
        self.url = f"{self.origin}/mcp"
        self.needs_login = needs_login
        # The `id:secret` that the token endpoint insists on, if any.
        self.client = None
        self.refresh_seconds = 0
        # Paths that answer 503.
        self.down = set()
        # The scope that a tool call needs. Any other request needs `read`.
        self.call_scope = "read"
        # The JSON-RPC error, with no id, that a tool call gets.
        self.call_error = None
        # Each of these maps to the login's request. A code or a refresh token works once.
        self.codes, self.access_tokens, self.refresh_tokens = {}, {}, {}
        self.sessions = set()
        # What was asked of it, in order.
        self.grants, self.methods = [], []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=None, headers=None):
        data = b"" if body is None else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Type": "application/json", "Content-Length": len(data), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(data)

    def do_GET(self):
        origin, address = self.server.origin, urlsplit(self.path)
        if address.path in self.server.down:
            self.reply(503)
        elif address.path == "/.well-known/oauth-protected-resource/mcp":
            self.reply(200, {"resource": self.server.url, "authorization_servers": [origin]})
        elif address.path == "/.well-known/oauth-authorization-server":
            endpoints = {f"{name}_endpoint": f"{origin}/{name}" for name in ["authorization", "token", "registration"]}
            supported = {"response_types_supported": ["code"], "code_challenge_methods_supported": ["S256"]}
            self.reply(200, {"issuer": origin, **endpoints, **supported})
        elif address.path == "/authorization":
            login, code = dict(parse_qsl(address.query)), secrets.token_hex()
            self.server.codes[code] = login
            query = urlencode({"code": code, "state": login["state"]})
            self.reply(302, headers={"Location": f"{login['redirect_uri']}?{query}"})
        else:
            self.reply(405 if address.path == "/mcp" else 404)

    def do_DELETE(self):
        self.server.sessions.discard(self.headers["Mcp-Session-Id"])
        self.reply(200)

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        if self.path in self.server.down:
            self.reply(503)
        elif self.path == "/registration":
            client = (self.server.client or b"registered:").decode().split(":")
            self.reply(201, {**json.loads(body), "client_id": client[0], "client_secret": client[1]})
        elif self.path == "/token":
            self.issue_tokens(dict(parse_qsl(body)))
        else:
            self.answer(json.loads(body))

    def issue_tokens(self, form):
        server = self.server
        server.grants.append(form["grant_type"])
        if server.client and self.headers["Authorization"] != f"Basic {base64.b64encode(server.client).decode()}":
            return self.reply(401, {"error": "invalid_client"})
        if form["grant_type"] == "refresh_token":
            login = server.refresh_tokens.pop(form["refresh_token"], None)
            time.sleep(server.refresh_seconds)
        else:
            login = server.codes.pop(form["code"])
            proof = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest())
            login = login if proof.decode().rstrip("=") == login["code_challenge"] else None
        if login is None:
            return self.reply(400, {"error": "invalid_grant"})
        access, refresh = secrets.token_hex(), secrets.token_hex()
        server.access_tokens[access] = server.refresh_tokens[refresh] = login
        self.reply(200, {"token_type": "Bearer", "access_token": access, "refresh_token": refresh, "expires_in": 3600})

    def challenge(self, status, scope):
        metadata = f"{self.server.origin}/.well-known/oauth-protected-resource/mcp"
        error = "invalid_token" if status == 401 else "insufficient_scope"
        header = f'Bearer error="{error}", scope="{scope}", resource_metadata="{metadata}"'
        self.reply(status, headers={"WWW-Authenticate": header})

    def answer(self, message):
        server, method, session = self.server, message["method"], self.headers["Mcp-Session-Id"]
        if server.needs_login:
            login = server.access_tokens.get(self.headers.get("Authorization", "").removeprefix("Bearer "))
            scope = server.call_scope if method == "tools/call" else "read"
            if login is None or scope not in login["scope"].split():
                return self.challenge(403 if login else 401, scope)
        if method == "initialize":
            session = secrets.token_hex()
            server.sessions.add(session)
        elif session not in server.sessions:
            return self.reply(404 if session else 400)
        server.methods.append(method)
        if "id" not in message:
            return self.reply(202)
        if method == "tools/call" and server.call_error:
            return self.reply(400, {"jsonrpc": "2.0", "error": server.call_error})
        about = {"name": "mock", "version": "1"}
        result = {
            "initialize": {"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": about},
            "tools/list": {"tools": [{"name": "greet", "inputSchema": {"type": "object"}}]},
            "tools/call": {"content": [{"type": "text", "text": "hello"}]},
        }[method]
        self.reply(200, {"jsonrpc": "2.0", "id": message["id"], "result": result}, {"Mcp-Session-Id": session})
