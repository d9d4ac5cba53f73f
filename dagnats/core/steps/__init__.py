"""How each type of step starts, ends and is stopped.

A new type gets a file here, its name and `config` in `definition.model` and `definition.step_checks`, and a
row in three tables: `ready_steps._START`, `advance._STEP_EVENTS` and `cancellation._STOP`.
"""
