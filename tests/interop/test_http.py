"""Streamable HTTP when things go wrong."""

from mock_server import MockServer
from support import Case, calling, free_port


class Http(Case):
    def setUp(self):
        super().setUp()
        self.server = MockServer(needs_login=False)
        self.addCleanup(self.server.close)
        self.workspace.configure({"url": self.server.url})

    def test_a_404_starts_a_new_session_and_the_call_runs_once(self):
        events = self.call_around(self.server.sessions.clear, ("greet", {}), ("greet", {}))
        self.assertEqual(self.result_in(events), "hello")
        asked = [method for method in self.server.methods if method in ["initialize", "tools/call"]]
        self.assertEqual(asked, ["initialize", "tools/call"] * 2)

    def test_an_error_without_an_id_ends_the_call(self):
        self.server.call_error = {"code": -32600, "message": "out of biscuits"}
        self.assertIn("out of biscuits", self.result_in(self.events(*calling("greet")), is_error=True))
        self.assertEqual(self.server.methods.count("tools/call"), 1)

    def test_a_server_that_is_down_is_reported_with_the_cause_and_without_its_key(self):
        self.workspace.configure({"url": f"http://127.0.0.1:{free_port()}/mcp?pass=hunter2"})
        done = self.workspace.run(*calling("greet"))
        self.assertEqual(done.returncode, 1)
        self.assertIn("`peer` cannot be reached: Connection refused", done.stderr)
        self.assertNotIn("hunter2", done.stderr)
