"""The driver holds the state of a run, and follows its schedule in a traced or a host loop."""
