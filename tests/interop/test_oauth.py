"""Logins from one run to the next. The conformance suite covers the login itself."""

import json

from mock_server import MockServer
from support import BROWSER, Case, calling

LOGIN, REFRESH = "authorization_code", "refresh_token"


class OAuth(Case):
    def setUp(self):
        super().setUp()
        self.server = MockServer(needs_login=True)
        self.addCleanup(self.server.close)
        self.workspace.configure({"url": self.server.url})
        self.workspace.environment["BROWSER"] = BROWSER

    def auth(self, *arguments):
        done = self.workspace.run("auth", *arguments)
        self.assertEqual(done.returncode, 0, done.stderr)
        return done.stdout

    def saved(self):
        return list(self.workspace.home.glob("**/logins/*.json"))

    def expire(self):
        """Ages the saved access token past its life, and has the server forget it."""
        [file] = self.saved()
        login = json.loads(file.read_text())
        login["credentials"]["token_received_at"] -= 7200
        file.write_text(json.dumps(login))
        self.server.access_tokens.clear()

    def assert_needs_a_login(self):
        del self.workspace.environment["BROWSER"]
        done = self.workspace.run(*calling("greet"))
        self.assertEqual(done.returncode, 1)
        self.assertIn(f"fa auth login {self.server.url}", done.stderr)

    def test_tokens_are_saved_for_their_owner_alone_and_used_again(self):
        self.assertEqual([self.call("greet"), self.call("greet")], ["hello", "hello"])
        self.assertEqual(self.server.grants, [LOGIN])
        [file] = self.saved()
        self.assertEqual([path.stat().st_mode & 0o777 for path in [file, file.parent]], [0o600, 0o700])
        [token] = self.server.access_tokens
        files = [path for path in self.workspace.root.rglob("*") if path.is_file()]
        self.assertEqual([path for path in files if token.encode() in path.read_bytes()], [file])

    def test_persist_memory_saves_nothing(self):
        self.workspace.configure({"url": self.server.url, "auth": {"persist": "memory"}})
        self.assertEqual(self.call("greet"), "hello")
        self.assertEqual(self.saved(), [])

    def test_a_script_without_a_browser_is_told_how_to_log_in(self):
        self.assert_needs_a_login()

    def test_login_list_and_logout(self):
        self.assertIn("no saved logins", self.auth("list"))
        self.assertIn("Logged in", self.auth("login", "peer"))
        self.assertRegex(self.auth("list"), f"{self.server.url}.*file")
        self.assertEqual(self.call("greet"), "hello")
        self.assertEqual(self.server.grants, [LOGIN])
        self.assertIn("Logged out", self.auth("logout", self.server.url))
        self.assertIn("no saved logins", self.auth("list"))
        self.assert_needs_a_login()

    def assert_one_refresh_serves_two_processes(self):
        # Long enough for the second to want a token while the first is still fetching it.
        self.server.refresh_seconds = 2
        for process in [self.start(*calling("greet")) for _ in range(2)]:
            self.assertEqual(self.result_in(self.events_of(process)), "hello")
        self.assertEqual(self.server.grants, [LOGIN, REFRESH])

    def test_two_processes_refresh_an_expired_token_once(self):
        self.auth("login", "peer")
        self.expire()
        self.assert_one_refresh_serves_two_processes()

    def test_two_processes_refresh_a_rejected_token_once(self):
        self.auth("login", "peer")
        self.server.access_tokens.clear()
        self.assert_one_refresh_serves_two_processes()

    def test_a_later_run_refreshes_with_the_configured_secret(self):
        self.server.client = b"desk:sesame"
        self.workspace.configure({"url": self.server.url, "auth": {"client_id": "desk", "client_secret": "sesame"}})
        self.auth("login", "peer")
        self.expire()
        self.assertEqual(self.call("greet"), "hello")
        self.assertEqual(self.server.grants, [LOGIN, REFRESH])

    def test_later_runs_refresh_with_the_secret_from_registration(self):
        self.server.client = b"issued:sesame"
        self.auth("login", "peer")
        for _ in range(2):
            self.expire()
            self.assertEqual(self.call("greet"), "hello")
        self.assertEqual(self.server.grants, [LOGIN, REFRESH, REFRESH])

    def test_a_login_outlasts_an_outage_of_its_authority(self):
        self.auth("login", "peer")
        for path in ["/token", "/.well-known/oauth-authorization-server"]:
            self.expire()
            self.server.down = {path}
            done = self.workspace.run(*calling("greet"))
            self.assertEqual(done.returncode, 1)
            self.assertIn("try again later", done.stderr)
            self.server.down = set()
            self.assertEqual(self.call("greet"), "hello")
        self.assertEqual(self.server.grants, [LOGIN, REFRESH, REFRESH])

    def test_a_client_that_was_forgotten_registers_again(self):
        self.auth("login", "peer")
        self.expire()
        self.server.client = b"anew:sesame"
        self.assertEqual(self.call("greet"), "hello")
        self.assertEqual(self.server.grants.count(LOGIN), 2)

    def test_a_refused_refresh_leads_to_a_new_login(self):
        self.auth("login", "peer")
        self.expire()
        self.server.refresh_tokens.clear()
        self.assertEqual(self.call("greet"), "hello")
        self.assertEqual(self.server.grants.count(LOGIN), 2)

    def test_a_later_run_that_needs_more_scope_keeps_what_it_had(self):
        self.auth("login", "peer")
        self.server.call_scope = "write"
        self.assertEqual(self.call("greet"), "hello")
        self.assertEqual([login["scope"] for login in self.server.access_tokens.values()], ["read", "read write"])
