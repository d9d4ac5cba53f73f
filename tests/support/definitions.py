# Every step type and option of a workflow file.
EVERYTHING = b"""
name: all
version: "2"
timeout: 1h
idempotency_key: id
input_schema: {type: object}
concurrency: {max_runs: 2, key: tenant, max_steps: 3}
priority: {key: tier, rules: {gold: 60}, default_offset: -5}
singleton: {mode: skip, key: id}
cancel_on:
  - event: halt
  - {event: gone, match: {left: order, op: eq, right: input.id}}
steps:
  - id: pack
    task: pack
    timeout: 1500ms
    retry: {max_attempts: 2, strategy: exponential, initial_delay: 1s, max_delay: 1m, multiplier: 3}
    worker_group: dock
    rate_limit: {limit: 5, period: 1s}
    max_task_concurrency: 4
    metadata: {team: a}
    required_capabilities: [scale]
    on_failure: alert
    compensate: unpack
  - {id: alert, task: alert}
  - {id: unpack, task: unpack}
  - id: weigh
    type: map
    task: weigh
    depends_on: [pack]
    retries: 3
    config: {max_items: 9}
    keyed_rate_limit: {key: host, limit: 5, period: 1m, units: 2}
    skip_if: {step_id: pack, field: kg, op: "<=", value: 0}
  - {id: ask, type: agent, task: ask, on_failure: alert}
  - {id: think, type: agent_loop, task: think, config: {max_iterations: 4, max_duration: 1m, loop_delay: 2s}}
  - {id: plan, type: planner, task: plan, config: {max_steps: 5, max_depth: 2, allowed_tasks: [pack]}}
  - {id: sleep, type: sleep, config: {duration: 2d}}
  - {id: sleep-2, type: sleep, config: {cron: "0 9 * * *"}}
  - {id: nap, type: sleep, config: {until_input_path: due}}
  - id: paid
    type: wait_for_event
    config: {event: paid, timeout: 1d, lookback: 5m, match: {left: id, op: eq, right: step.pack.output.a.b}}
  - id: approval
    type: approval
    config: {subject: ask.boss, timeout: 1d, description: Ship, metadata: {a: b}}
  - {id: child, type: sub_workflow, config: {workflow: child, detach: true}}
  - id: respond
    type: respond
    depends_on: [weigh, child]
    config: {status: 201, headers: {X-A: b}, body_from: id, content_type: text/plain}
"""
