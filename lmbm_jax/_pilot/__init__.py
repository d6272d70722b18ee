"""What entry points do with a problem: begin, advance, watch and report."""
