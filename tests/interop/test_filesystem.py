"""fa against server-filesystem."""

from support import Case, calling, mcp_program, stdio


class Filesystem(Case):
    def setUp(self):
        super().setUp()
        self.folder = self.workspace.folder
        self.server = stdio(mcp_program("server-filesystem", "."))
        self.workspace.configure(self.server)

    def test_a_file_is_written_edited_and_read_in_one_run(self):
        path = str(self.folder / "list.txt")
        calls = [
            ("peer__write_file", {"path": path, "content": "plums\npears\n"}),
            ("peer__edit_file", {"path": path, "edits": [{"oldText": "pears", "newText": "figs"}]}),
            ("peer__read_text_file", {"path": path}),
        ]
        self.assertEqual(self.result_in(self.events(*self.workspace.script(calls))).split(), ["plums", "figs"])
        self.assertEqual((self.folder / "list.txt").read_text(), "plums\nfigs\n")

    def test_the_server_starts_in_the_workspace(self):
        self.assertIn(str(self.folder), self.call("list_allowed_directories"))

    def test_a_refusal_goes_back_to_the_model_as_an_error(self):
        outside = self.workspace.root / "outside.txt"
        outside.write_text("private")
        events = self.events(*calling("read_text_file", path=str(outside)))
        self.assertIn("Access denied", self.result_in(events, is_error=True))

    def test_a_tool_that_the_card_leaves_out_is_refused(self):
        write = ("peer__write_file", {"path": str(self.folder / "new.txt"), "content": "x"})
        self.result_in(self.events(*self.workspace.script([write], tools={"peer": ["read_*"]})), is_error=True)
        self.assertFalse((self.folder / "new.txt").exists())

    def test_a_long_result_is_cut_to_its_start_and_end(self):
        (self.folder / "long.txt").write_text("first\n" + "filler\n" * 100_000 + "last\n")
        text = self.call("read_text_file", path=str(self.folder / "long.txt"))
        self.assertLess(len(text), 60_000)
        self.assertRegex(text, r"(?s)first.*last")
