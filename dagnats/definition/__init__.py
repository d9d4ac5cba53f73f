"""The model of a workflow: its validation, file formats, cron expressions and diagrams."""
