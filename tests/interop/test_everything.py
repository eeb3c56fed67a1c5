"""fa against the reference server, server-everything, over each transport."""

import base64
import json
import subprocess

from support import Case, calling, free_port, is_listening, mcp_program, of_type, stdio, stop, wait_until
from terminal import converse


class AnyTransport:
    """Tests for each transport. A subclass sets `server`."""

    def setUp(self):
        super().setUp()
        self.workspace.configure(self.server)

    def test_text_comes_back_unchanged(self):
        self.assertEqual(self.call("echo", message="naïve 世界\nline two"), "Echo: naïve 世界\nline two")

    def test_bad_arguments_go_back_to_the_model_as_an_error(self):
        self.assertIn("number", self.result_in(self.events(*calling("get-sum", a="one", b=2)), is_error=True))

    def test_an_image_reaches_the_history(self):
        self.events(*calling("get-tiny-image"), "--results", "history.json")
        messages = json.loads((self.workspace.folder / "history.json").read_text())["messages"]
        [result] = [result for message in messages for result in message.get("tool_results", {}).values()]
        [image] = [block for block in result["content"] if block["type"] == "image"]
        self.assertEqual(image["mimeType"], "image/png")
        self.assertTrue(base64.b64decode(image["data"]).startswith(b"\x89PNG"))

    def test_a_structured_result_is_given_once_as_json(self):
        weather = json.loads(self.call("get-structured-content", location="Chicago"))
        self.assertEqual(set(weather), {"temperature", "conditions", "humidity"})

    def test_an_embedded_resource_is_shown(self):
        self.assertIn("plaintext resource", self.call("get-resource-reference", resourceType="Text", resourceId=1))

    def test_a_resource_is_read(self):
        read = ("get_resource", {"uri": "demo://resource/dynamic/text/7"})
        self.assertIn("Resource 7", self.result_in(self.events(*self.workspace.script([read], harness_tools=True))))

    def test_progress_becomes_events(self):
        events = self.events(*calling("trigger-long-running-operation", duration=0.6, steps=3))
        # The last report races the result.
        self.assertEqual([event["text"] for event in of_type(events, "tool_progress")][:2], ["1/3", "2/3"])
        self.assertIn("completed", self.result_in(events))

    def test_sampling_is_a_model_call_of_the_run(self):
        events = self.events(*calling("trigger-sampling-request", prompt="marmalade"))
        self.assertRegex(self.result_in(events), r'(?s)"model": "passthrough".*marmalade')
        self.assertEqual([event["aside"] for event in of_type(events, "model_started")], [False, True, False])

    def test_roots_are_offered(self):
        self.workspace.configure({**self.server, "roots": [{"uri": "file:///srv/notes", "name": "Notes"}]})
        self.assertRegex(self.call("get-roots-list"), r"(?s)Notes.*file:///srv/notes")

    def test_a_form_is_cancelled_when_nobody_is_there(self):
        self.assertIn('"action": "cancel"', self.call("trigger-elicitation-request"))


class Stdio(AnyTransport, Case):
    server = stdio(mcp_program("server-everything", "stdio"))

    def test_the_server_gets_its_own_variables_and_no_keys(self):
        self.workspace.environment["OPENAI_API_KEY"] = "not-for-servers"
        self.workspace.configure({**self.server, "env": {"FLAVOUR": "quince"}})
        variables = json.loads(self.call("get-env"))
        self.assertEqual(variables["FLAVOUR"], "quince")
        self.assertNotIn("OPENAI_API_KEY", variables)

    def test_a_form_is_filled_in_at_a_terminal(self):
        steps = [("full, legal name", "Ada Lovelace\r"), ("Decline", "\r")]
        code, shown = converse(self.workspace, calling("trigger-elicitation-request"), steps)
        self.assertEqual(code, 0, shown)
        self.assertIn('"name": "Ada Lovelace"', shown)


class Remote(AnyTransport):
    """A subclass sets the server's `mode` and `path`."""

    @classmethod
    def setUpClass(cls):
        cls.port = free_port()
        cls.server = {"url": f"http://127.0.0.1:{cls.port}{cls.path}"}
        cls.listen()
        cls.addClassCleanup(lambda: stop(cls.process))

    @classmethod
    def listen(cls):
        cls.process = subprocess.Popen(
            mcp_program("server-everything", cls.mode),
            env={"PORT": str(cls.port)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        wait_until(lambda: is_listening(cls.port) or cls.process.poll() is not None, "server-everything to listen")

    def test_calls_go_on_after_the_server_restarts(self):
        def restart():
            stop(self.process)
            self.listen()

        events = self.call_around(restart, ("echo", {"message": "before"}), ("echo", {"message": "after"}))
        self.assertEqual(self.result_in(events), "Echo: after")


class StreamableHttp(Remote, Case):
    mode, path = "streamableHttp", "/mcp"

    def test_a_url_without_its_path_is_completed(self):
        self.workspace.configure({"url": f"http://127.0.0.1:{self.port}"})
        self.assertIn("is 5", self.call("get-sum", a=2, b=3))


class LegacySse(Remote, Case):
    mode, path = "sse", "/sse"
