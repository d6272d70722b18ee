"""The one state of a run, its schedule, and a traced loop and a host loop over that."""
