"""all-MiniLM-L6-v2 behind an OpenAI-style embeddings endpoint on loopback."""

import json
import threading
from http.server import ThreadingHTTPServer

import numpy
import onnxruntime
from mock_server import Handler
from support import HERE
from tokenizers import Tokenizer

MODEL = HERE / ".installed/all-MiniLM-L6-v2"


class EmbeddingServer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Embeddings)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.tokenizer = Tokenizer.from_file(str(MODEL / "tokenizer.json")).compile()
        self.model = onnxruntime.InferenceSession(str(MODEL / "onnx/model.onnx"))
        # Every text that it was sent.
        self.texts = []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def embed(self, text):
        """The mean of the tokens' vectors, and how many tokens there were."""
        encoded = self.tokenizer.encode(text)
        ids = numpy.array([encoded.ids[: sum(encoded.attention_mask)]], dtype=numpy.int64)
        inputs = {"input_ids": ids, "attention_mask": numpy.ones_like(ids), "token_type_ids": numpy.zeros_like(ids)}
        return self.model.run(None, inputs)[0][0].mean(axis=0).tolist(), ids.size

    def close(self):
        self.shutdown()
        self.server_close()


class Embeddings(Handler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path != "/v1/embeddings":
            return self.reply(404, {"error": {"message": "no such route"}})
        self.server.texts += request["input"]
        vectors, tokens = zip(*map(self.server.embed, request["input"]), strict=True)
        data = [{"object": "embedding", "index": index, "embedding": vector} for index, vector in enumerate(vectors)]
        usage = {"prompt_tokens": sum(tokens), "total_tokens": sum(tokens)}
        return self.reply(200, {"object": "list", "model": request["model"], "data": data, "usage": usage})
