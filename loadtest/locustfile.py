"""Users who start runs and check their results, and HTTP workers who run the steps.

`make loadtest` runs this against a temporary server. For one of your own, give locust its `--host`, and set
DAGNATS_API_TOKEN and DAGNATS_BRIDGE_TOKEN if it needs them.
"""

import logging
import os
import random
import time
from collections import Counter

from locust import FastHttpUser, between, events, task

STEPS = 3
TASK_TYPE = "loadtest-add"
WORKFLOW = {
    "name": "loadtest",
    "steps": [
        {"id": f"add{n}", "task": TASK_TYPE, "depends_on": [f"add{n - 1}"] if n else []} for n in range(STEPS)
    ],
}
RUN_SECONDS = 20  # a run that takes longer counts as unfinished

runs = Counter()
stopping = False


def bearer(variable):
    return {"Authorization": f"Bearer {token}"} if (token := os.environ.get(variable)) else {}


class RunStarter(FastHttpUser):
    weight = 4
    wait_time = between(0.05, 0.25)
    default_headers = bearer("DAGNATS_API_TOKEN")

    def on_start(self):
        self.client.post("/workflows", json=WORKFLOW)

    @task
    def start_and_wait(self):
        if stopping:
            return
        runs["open"] += 1
        try:
            self.run_workflow(random.randrange(10**9))
        finally:
            runs["open"] -= 1

    def run_workflow(self, number):
        began = time.perf_counter()
        response = self.client.post("/runs", json={"workflow": WORKFLOW["name"], "input": {"number": number}})
        if response.status_code != 201:
            return
        runs["started"] += 1
        path = f"/runs/{response.json()['run_id']}?wait={RUN_SECONDS}s"
        with self.client.get(path, name="/runs/{id}?wait", catch_response=True) as response:
            if response.status_code != 200:
                return
            run = response.json()
            if run["status"] != "completed":
                response.failure(f"the run is {run['status']}")
            elif run["output"] != {"number": number + STEPS}:
                response.failure("the run's output is wrong")
            else:
                runs["completed"] += 1
                milliseconds = (time.perf_counter() - began) * 1000
                events.request.fire(
                    request_type="RUN", name="start to result", response_time=milliseconds, response_length=0
                )


class HttpWorker(FastHttpUser):
    weight = 1
    default_headers = bearer("DAGNATS_BRIDGE_TOKEN")

    @task
    def poll_and_resolve(self):
        poll = {"task_types": [TASK_TYPE], "max_tasks": 10, "timeout_ms": 1000}
        response = self.client.post("/v1/tasks/poll", json=poll)
        if response.status_code != 200:
            time.sleep(1)
            return
        for each in response.json():
            result = {"action": "complete", "output": {"number": each["input"]["number"] + 1}}
            self.client.post(
                f"/v1/tasks/{each['task_id']}/resolve", json=result, name="/v1/tasks/{id}/resolve"
            )

    def on_stop(self):
        while stopping and runs["open"]:
            self.poll_and_resolve()


@events.init.add_listener
def let_runs_finish(environment, **_):
    environment.stop_timeout = max(environment.stop_timeout or 0, RUN_SECONDS + 5)


@events.test_start.add_listener
def begin(**_):
    global stopping
    stopping = False


@events.test_stopping.add_listener
def start_no_more_runs(**_):
    global stopping
    stopping = True


@events.quitting.add_listener
def judge(environment, **_):
    errors = environment.stats.total.num_failures + len(environment.runner.exceptions)
    passed = not errors and 0 < runs["completed"] == runs["started"]
    verdict = "passed" if passed else "FAILED"
    logging.info(
        "%s: %d of %d runs completed, %d errors", verdict, runs["completed"], runs["started"], errors
    )
    environment.process_exit_code = 0 if passed else 1
