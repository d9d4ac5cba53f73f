"""A Flask service that hands slow work to a worker, and is asked for the result later."""

from collections import Counter
from dataclasses import asdict, dataclass

from flask import Flask, request, url_for
from flask.typing import ResponseReturnValue

from dagnats import BlockingClient, NotFound, RunFailed, Unavailable, Worker

app = Flask(__name__)
worker = Worker()
client = BlockingClient()  # each process that gunicorn forks makes its own connection


@dataclass
class Report:
    words: int
    most_common: list[str]


@worker.task(retries=2, timeout="1m")
def analyse(text: str) -> Report:
    counts = Counter(text.lower().split())
    return Report(counts.total(), [word for word, _ in counts.most_common(3)])


@app.post("/reports")
def order_report() -> ResponseReturnValue:
    key = request.headers.get("Idempotency-Key", "")
    run = client.start(analyse, request.get_data(as_text=True), idempotency_key=key)
    return {"id": run.id}, 202, {"Location": url_for("show_report", run_id=run.id)}


@app.get("/reports/<run_id>")
def show_report(run_id: str) -> ResponseReturnValue:
    try:
        return asdict(client.run(run_id).result(type=Report, timeout=2))
    except TimeoutError:
        return {"status": "not ready"}, 202
    except RunFailed as failure:
        return {"status": failure.status}, 500
    except NotFound:
        return {"status": "unknown"}, 404


@app.errorhandler(Unavailable)
def try_later(error: Unavailable) -> ResponseReturnValue:
    return {"status": "try again later"}, 503
