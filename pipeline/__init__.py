"""The job: plan, sources, sinks, wiring, command line and report."""
