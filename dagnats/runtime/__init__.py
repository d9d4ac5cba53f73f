"""Event loops, threads, signals and retries. It knows neither NATS nor workflows."""
