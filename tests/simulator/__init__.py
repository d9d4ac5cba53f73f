"""The real orchestrator, worker and bridge on a fake JetStream in virtual time. See docs/verification.md."""
