"""Sources and sinks that are named by an address. Each imports its client only when it is used."""
