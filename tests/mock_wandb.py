"""Enough of a W&B server, on 127.0.0.1, to take a run and remember what it was sent."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "madeup" + "0" * 34


class MockWandb(ThreadingHTTPServer):
    """It answers with `status`, which becomes `status_once_open` when a run has been opened."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status = self.status_once_open = 200
        self.requests, self.runs, self.files, self.lines, self.exit_codes = 0, {}, [], {}, []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def rows(self, name):
        """The lines of a streamed file. Like the real server, it lets a line replace an earlier one at its offset."""
        return [json.loads(line) for _, line in sorted(self.lines.get(f"wandb-{name}", {}).items())]

    def take_stream(self, body):
        for name, chunk in (body.get("files") or {}).items():
            self.lines.setdefault(name, {}).update(enumerate(chunk["content"], chunk["offset"]))
        self.exit_codes += [body["exitcode"]] if "exitcode" in body else []

    def answer(self, query, given):
        project = {"id": "1", "name": given.get("project") or "any", "entity": {"id": "1", "name": "team"}}
        if "upsertBucket" in query:
            run = self.runs.setdefault(given.get("name") or next(iter(self.runs)), {})
            run |= {key: value for key, value in given.items() if value is not None}
            self.status = self.status_once_open
            return {"upsertBucket": {"bucket": {"id": "1", "name": run["name"], "project": project}, "inserted": True}}
        if "RunResumeStatus" in query:
            return {
                "model": project | {"bucket": self.resumable(given["name"]) if given["name"] in self.runs else None}
            }
        if "createRunFiles" in query:
            self.files += given["files"]
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in given["files"]]
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files}}
        if "createArtifact(" in query:
            return {"createArtifact": {"artifact": {"id": "1", "state": "COMMITTED", "artifactSequence": {}}}}
        return {"project": None, "viewer": {"id": "1", "entity": "team"}, "serverInfo": {"features": []}}

    def resumable(self, name):
        history = self.rows("history.jsonl")
        counts = {"historyLineCount": len(history), "eventsLineCount": 0, "logLineCount": 0}
        tails = {"historyTail": json.dumps([json.dumps(row) for row in history[-1:]]), "eventsTail": "[]"}
        return (
            {"id": "1", "name": name, "summaryMetrics": "{}", "config": "{}", "wandbConfig": '{"t":1}'} | counts | tails
        )


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, status, reply = self.server, self.server.status, {}
        content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        content = gzip.decompress(content) if self.headers.get("Content-Encoding") == "gzip" else content
        server.requests += 1
        if status != 200:
            reply = {"errors": [{"message": f"the mock answers {status}"}]}
        elif self.path.endswith("file_stream"):
            server.take_stream(json.loads(content))
        elif self.path.endswith("graphql"):
            body = json.loads(content)
            reply = {"data": server.answer(body["query"], body.get("variables") or {})}
        encoded = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(encoded)))
        self.end_headers()
        self.wfile.write(encoded)

    do_PUT = do_POST

    def log_message(self, *_):
        pass
