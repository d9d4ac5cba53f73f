// A DagNats worker over HTTP, for Node 18 or later: node worker.js [BRIDGE_URL]
const base = process.argv[2] ?? "http://127.0.0.1:8080";
const token = process.env.DAGNATS_BRIDGE_TOKEN;
const headers = token ? { Authorization: `Bearer ${token}` } : {};

const handlers = {
  shout: async (input) => ({ text: input.text.toUpperCase() }),
};

// Tries again for as long as the bridge is away or busy.
async function post(path, body) {
  for (;;) {
    const request = { method: "POST", headers, body: JSON.stringify(body) };
    const response = await fetch(`${base}/v1/${path}`, request).catch(() => null);
    if (response && response.status !== 429 && response.status < 500) return response;
    await new Promise((wake) => setTimeout(wake, 1000));
  }
}

async function work(task) {
  const { task_id, attempt, iteration = 0 } = task;
  const resolve = (fields) => post(`tasks/${task_id}/resolve`, { attempt, iteration, ...fields });
  const heartbeat = setInterval(() => resolve({ action: "heartbeat" }), 60_000);
  try {
    const output = await handlers[task.task_type](task.input);
    const response = await resolve({ action: "complete", output });
    // 404 and 409 mean that the task is no longer wanted.
    if ([400, 413].includes(response.status)) throw new Error(await response.text());
  } catch (error) {
    await resolve({ action: "fail", error: String(error) });
  } finally {
    clearInterval(heartbeat);
  }
}

async function main() {
  for (;;) {
    const poll = { task_types: Object.keys(handlers), max_tasks: 10, timeout_ms: 30_000 };
    const response = await post("tasks/poll", poll);
    if (!response.ok) throw new Error(await response.text());
    await Promise.all((await response.json().catch(() => [])).map(work));
  }
}

main();
