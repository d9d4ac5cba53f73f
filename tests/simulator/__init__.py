"""The real orchestrator on a fake JetStream in virtual time. See docs/verification.md."""
