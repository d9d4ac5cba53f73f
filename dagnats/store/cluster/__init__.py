"""Who is in a deployment, and who holds which job."""
