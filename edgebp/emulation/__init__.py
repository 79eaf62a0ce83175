"""Many agents at once: scenarios, and the orchestrator that plays them."""
