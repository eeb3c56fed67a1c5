"""Search with a real embedding model. The questions in handbook.json are model-written and model-labelled."""

import json
from pathlib import Path

from embedding_server import EmbeddingServer
from support import HERE, Case

HANDBOOK = json.loads((HERE / "handbook.json").read_text())


class Knowledge(Case):
    def setUp(self):
        super().setUp()
        self.server = EmbeddingServer()
        self.addCleanup(self.server.close)
        # File names are searched too, so they are numbers, which give nothing away.
        self.topics = list(HANDBOOK["passages"])
        (self.workspace.folder / "handbook").mkdir()
        for number, text in enumerate(HANDBOOK["passages"].values()):
            (self.workspace.folder / f"handbook/{number:04}.txt").write_text(text)
        (self.workspace.cards / "clerk.md").write_text("---\nknowledge: [handbook]\nmodel: passthrough\n---\nAnswer.\n")

    def use_the_model(self):
        config = {"embedding_model": "generic.all-MiniLM-L6-v2", "generic": {"base_url": self.server.url}}
        (self.workspace.cards.parent / "fast-agent.yaml").write_text(json.dumps(config))

    def best_three(self, question):
        done = self.workspace.run("knowledge", "search", "--json", "--limit", "3", question)
        self.assertEqual(done.returncode, 0, done.stderr)
        self.assertNotIn("warning", done.stderr)
        return [self.topics[int(Path(json.loads(line)["file"]).stem)] for line in done.stdout.splitlines()]

    def answered(self, kind):
        return {question for question, topic in HANDBOOK[kind].items() if topic in self.best_three(question)}

    def test_fused_search_finds_paraphrases_that_keywords_miss(self):
        by_keyword = self.answered("paraphrases")
        self.use_the_model()
        fused, asked = self.answered("paraphrases"), len(HANDBOOK["paraphrases"])
        print(f"of {asked} paraphrases, in the best three: {len(by_keyword)} by keyword, {len(fused)} fused")
        self.assertLessEqual(len(by_keyword), asked / 4)
        self.assertGreaterEqual(len(fused), asked * 3 / 4)

    def test_fused_search_still_finds_codes_and_names(self):
        self.use_the_model()
        self.assertEqual(self.answered("exact"), set(HANDBOOK["exact"]))

    def test_an_agent_searches_the_vectors_that_indexing_made(self):
        self.use_the_model()
        self.assertIn("30 passages, 30 newly embedded", self.workspace.run("knowledge", "index").stdout)
        self.server.texts.clear()
        call = "***CALL_TOOL search_knowledge " + json.dumps({"query": "Can I bring my puppy?"})
        self.assertIn(HANDBOOK["passages"]["pets"], self.result_in(self.events("go", "--message", call)))
        self.assertEqual(set(self.server.texts) & set(HANDBOOK["passages"].values()), set())
